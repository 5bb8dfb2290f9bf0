"""The config file: its keys, the kinds of their values, and how its levels merge."""

from unsmear.analysis.config.keys import ONLY, Config

__all__ = ["ONLY", "Config"]
