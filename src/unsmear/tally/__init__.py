"""From `Pairs` to a `Tally`: bins, the fine grid, and filling in chunks."""
