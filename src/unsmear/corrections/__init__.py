"""Corrections are applied to the simulation, or mask the data."""
