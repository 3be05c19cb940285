"""Evaluation of many points at once: pools, executors, Dask and vectorised functions."""
