"""Reading files, and turning their branches into columns."""
