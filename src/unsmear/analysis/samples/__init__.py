"""The files that a config names become checked samples, which are then read."""
