"""Bins, sums of weights, and other libraries' histograms."""
