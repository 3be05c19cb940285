"""Generalised linear models: their families, their likelihood, starts and separation."""
