"""These are the uncertainties that no method works out by itself."""
