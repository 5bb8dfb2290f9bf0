"""A whole analysis from its config: check, read, unfold and write."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from unsmear.analysis import interrupts
from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.config_file import as_config
from unsmear.analysis.measure import measure, read_inputs
from unsmear.analysis.outcome import Outcome
from unsmear.analysis.samples import Progress, check_files, loader, refuse_overwriting
from unsmear.analysis.wording import blamed_on, in_config_keys, recorded, with_worded_checks
from unsmear.exceptions import InputError, warn
from unsmear.ntuples.paths import expand
from unsmear.staging import staged


def run(config: str | os.PathLike[str] | Mapping[str, Any]) -> Any:
    """Do what ``unsmear run`` does, and return the results.

    Files are written only if the config has an ``output``.

    Parameters
    ----------
    config
        The path of a config file, or a dict of the same keys. In a dict, paths are taken from the
        working folder, and a selection, an estimator or a method may be given as an object.

    Returns
    -------
    A `Result`, or `Results` if the config names its observables.

    Examples
    --------
    >>> files = {"mc": "data/dy_mc.root", "data": "data/dy_data.root"}
    >>> result = unsmear.run({**files, "bins": [30, 50, 100, 400], "estimator": "histogram"})
    >>> result.spectrum.shape, result.checks["Closure"].passed
    ((3,), True)
    """
    try:
        outcome = analyse(as_config(config))
        if outcome.config.output:
            require_whole(write(outcome))
    except InputError as error:
        error.args = (in_config_keys(error),)
        raise
    return outcome.results.get(ONLY, outcome.results)


def analyse(config: Config, progress: Progress = lambda _: nullcontext()) -> Outcome:
    """Read all the files, and then unfold each observable."""
    warnings: dict[str, list[str]] = {ONLY: []}
    with recorded(warnings[ONLY]):
        _check(config)
        with loader(config, progress) as load:
            inputs = read_inputs(load)
    results = {}
    for name, own in inputs.items():
        subject = name and f"observable {name}"
        with recorded(warnings.setdefault(name, []), name), blamed_on(subject):
            results[name] = with_worded_checks(measure(config.of(name), own))
        interrupts.check()
    return Outcome(config, results, {}, warnings)


def write(outcome: Outcome) -> Any:
    """Write the output folder, and return what was written and what was refused."""
    from unsmear.analysis import outputs

    with recorded(outcome.warnings[ONLY]):
        return outputs.write(outcome)


def require_whole(written: Any) -> None:
    """Raise if an export was refused, once all else is written."""
    if written.refused:
        refused = " and ".join(dict.fromkeys(written.refused))
        raise InputError(f"{refused} could not be written, as said above; all else was")


def _check(config: Config) -> None:
    """Find what can be found wrong before the long part."""
    config.require_consistent()
    for key in ("mc", "data"):
        if not getattr(config, key):
            raise InputError(f"{key} must be given")
    files = [source for sample in config.samples for source in check_files(config, sample)]
    files += expand(config.covariance) if config.covariance else []
    datasets = [dataset for sample in config.samples for dataset in sample]
    users: list[Any] = [*datasets, config, *config.observables.values()]
    if config.luminosity and not any(user.cross_section for user in users):
        warn("the luminosity is not used, as there is no cross_section")
    if config.output:
        from unsmear.analysis import outputs

        for name in (ONLY, *config.observables):
            refuse_overwriting(files, config.output / name / outputs.RESULT)
        with staged(config.output):
            outputs.check(config)
