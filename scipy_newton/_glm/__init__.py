"""Generalised linear models: `GLM` and `irls`."""
