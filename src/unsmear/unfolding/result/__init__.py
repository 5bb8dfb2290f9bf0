"""The result is what the user gets."""
