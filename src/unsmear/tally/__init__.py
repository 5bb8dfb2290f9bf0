"""Sums of weights, filled from `Pairs` into a `Tally`."""
