"""`patched`: our functions in the place of scipy's, inside other libraries."""
