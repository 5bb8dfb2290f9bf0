"""From ROOT files and coffea events to `Pairs`."""
