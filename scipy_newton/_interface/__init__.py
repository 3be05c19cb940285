"""The scipy interface: read what `minimize` passes, and build what it returns."""
