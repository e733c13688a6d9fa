"""Gradients, methods, device sets and costs. NumPy and SciPy only."""
