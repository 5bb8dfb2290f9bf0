"""Selections, which turn columns into `Pairs`."""
