"""The fitting methods and the exporters share this Poisson likelihood."""
