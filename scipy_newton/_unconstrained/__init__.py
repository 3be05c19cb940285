"""Dense problems with bounds at most: trust regions and line searches."""
