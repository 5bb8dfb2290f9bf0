"""This package writes and reads the saved file, and reads other programs' ROOT files."""
