"""From a `Tally` to a `Response`."""
