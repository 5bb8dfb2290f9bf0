"""The ``unsmear`` command."""

from unsmear.cli.entry import main

__all__ = ["main"]
