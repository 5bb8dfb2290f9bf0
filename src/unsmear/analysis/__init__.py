"""The meaning of a config file, callable from Python."""
