"""The result that the user gets."""
