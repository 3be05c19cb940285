"""What every method shares: protocols, inputs, counted calls, the loop and the result."""
