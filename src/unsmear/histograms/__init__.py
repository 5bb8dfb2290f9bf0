"""This package has bins, sums of weights, and the readers of other libraries' histograms."""
