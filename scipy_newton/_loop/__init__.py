"""The one loop and the one stopping test, which never ask which method is running."""
