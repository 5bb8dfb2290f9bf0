"""Theory predictions of the measured spectra, and their agreement with the results."""
