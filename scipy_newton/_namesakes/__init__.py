"""The older functions of `scipy.optimize`, as thin layers over the newer ones."""
