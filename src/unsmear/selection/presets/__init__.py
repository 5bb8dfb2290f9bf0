"""The presets are common selections, each of which translates its settings to `Objects`."""
