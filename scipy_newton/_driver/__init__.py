"""The way from `minimize`'s arguments to a run and its result."""
