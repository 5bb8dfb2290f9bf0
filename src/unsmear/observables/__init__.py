"""Several observables of the same events: their results together, and what follows from those."""
