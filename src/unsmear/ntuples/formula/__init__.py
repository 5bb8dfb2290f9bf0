"""Expressions in ROOT's or Python's spelling, interpreted and never evaluated as code."""
