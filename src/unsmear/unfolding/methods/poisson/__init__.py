"""The parts that the two Poisson fits, `Likelihood` and `ForwardFold`, are built from."""
