"""What a run has found, as it is handed to those who write and print it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unsmear.analysis.config import ONLY, Config
from unsmear.unfolding.result.result import Result


@dataclass(frozen=True)
class Outcome:
    """An outcome is the results of one config, with all that was said on the way.

    Attributes
    ----------
    results
        The final result of each observable. One that has no name is under `ONLY`.
    predictions
        The predictions, by the names that the config gives them.
    warnings
        The warnings about each observable, and under `ONLY` those about the whole measurement.
    """

    config: Config
    results: Mapping[str, Result]
    predictions: Mapping[str, Any]
    warnings: Mapping[str, list[str]]

    def warnings_of(self, observable: str) -> list[str]:
        """Return the common warnings, and then those of one observable."""
        return list(dict.fromkeys([*self.warnings[ONLY], *self.warnings.get(observable, [])]))
