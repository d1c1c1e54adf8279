"""Feasibility problems, and the readers that build them from what users hold."""
