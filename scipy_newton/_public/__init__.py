"""The public functions: recipes and front doors, with no numerics."""
