"""Systems of nonlinear equations: `root`."""
