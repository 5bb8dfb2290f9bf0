"""The default estimator, a penalised log-spline model of the kernel."""
