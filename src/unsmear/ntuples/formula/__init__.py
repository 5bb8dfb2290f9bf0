"""Expressions in ROOT's or Python's spelling are interpreted here, and never run as code."""
