"""This package fills `Pairs` into the sums of weights of a `Tally`."""
