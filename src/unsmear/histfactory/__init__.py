"""The Poisson likelihood that the fitting methods and the exporters share."""
