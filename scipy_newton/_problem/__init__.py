"""The problem as a method sees it: counted calls, and points with their derivatives."""
