"""A request beyond these sizes is refused at once, before it can exhaust memory or time."""

BINS = 2_000
"""A level may have this many bins, over all its axes."""
SMOOTH_BINS = 400
"""A smooth estimator takes this many bins at one level."""
SCAN_BINS = 400
"""The regularisation is chosen from the data for this many bins at one level."""
FINE_CELLS = 16_384
"""The bins times their subdivisions may make this many cells."""
ITERATIONS = 100_000
REPLICAS = 10_000
LINEAR_TERMS = 130_000_000
"""Linear propagation holds this many derivatives: truth bins squared times measured bins."""
SMOOTH_VARIATIONS = 2_000
"""A smooth estimator fits this many members of variations, which each keep about 0.2 MB."""
VARIATION_TERMS = 100_000_000
"""The members' smooth responses may hold this many numbers in all, or 800 MB."""
