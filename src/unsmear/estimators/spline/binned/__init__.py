"""The spline's fit to histograms and to slices."""
