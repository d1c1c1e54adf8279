"""Working with JAX: compiling, control flow, pytrees, keys, and what can stay in NumPy."""
