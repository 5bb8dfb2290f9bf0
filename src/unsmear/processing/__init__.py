"""A selection is run over files here, on any workers, and what it fills is kept in a cache."""
