"""Automatic differentiation: one interface, with JAX and PyTorch behind it."""
