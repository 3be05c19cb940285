"""How an answer was reached: `compare` and `plot`."""
