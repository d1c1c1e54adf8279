"""Approximate inference: expectation propagation, its linear steps, and matrix completion."""
