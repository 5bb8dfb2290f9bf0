"""Each command is a module with a function ``command``, imported only when it is run."""
