"""This package unfolds several observables of the same events, and relates their results."""
