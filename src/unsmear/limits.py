"""Sizes beyond which a request is refused at once, before it can exhaust memory or time."""

BINS = 2_000
"""Bins at one level, over all its axes."""
SMOOTH_BINS = 400
"""Bins at one level, for a smooth estimator."""
SCAN_BINS = 400
"""Bins at one level, for choosing the regularisation from the data."""
FINE_CELLS = 16_384
"""Bins times subdivisions."""
ITERATIONS = 100_000
REPLICAS = 10_000
LINEAR_TERMS = 130_000_000
"""Truth bins squared times measured bins: the derivatives that linear propagation holds."""
