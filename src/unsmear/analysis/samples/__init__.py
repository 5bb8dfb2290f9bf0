"""From the files that a config names to checked samples, and to what they hold."""
