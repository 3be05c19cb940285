"""Linear algebra: factorisations, and the box that bounds make."""
