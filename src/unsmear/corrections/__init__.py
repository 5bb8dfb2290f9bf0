"""Corrections that are applied to the simulation, and the mask of the data."""
