"""Pickles of release 0.2 look for `Tallies` here."""

from unsmear.tally.tallies import Tallies

__all__ = ["Tallies"]
