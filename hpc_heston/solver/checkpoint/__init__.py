"""Saving a solve's whole state, and taking it up again on any number of ranks."""
