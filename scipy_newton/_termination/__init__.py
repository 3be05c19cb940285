"""The convergence test, its verification on f, and the diagnosis of a failure."""
