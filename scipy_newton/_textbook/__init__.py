"""The textbook methods. For each, `gtol` is the plain test on the gradient's norm."""
