"""Globalisation: how a step is tried, and then accepted or shrunk."""
