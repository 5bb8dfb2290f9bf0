"""Estimators, which turn a `Tally` into a `Response`."""
