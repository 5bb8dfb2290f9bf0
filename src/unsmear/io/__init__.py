"""The saved file, and other programs' ROOT files."""
