"""The settings of a command: those of its config file, overridden by its flags."""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from unsmear.analysis.config import Config, Observable
from unsmear.analysis.config_file import STRENGTHS, checked, read_config
from unsmear.exceptions import Diagnostic, InputError, warn
from unsmear.settings import resolve
from unsmear.unfolding.unfold import METHODS


def configure(options: argparse.Namespace) -> Config:
    """Return the config that a command's ``options`` describe."""
    flags = {key: value for key, value in vars(options).items() if value not in (None, [])}
    saved = Config() if options.config is None else read_config(options.config)
    given = checked({key: flags[key] for key in Config.model_fields if key in flags}, None)
    chosen = {key: getattr(given, key) for key in given.model_fields_set}
    # A flag that repeats the file's name keeps the file's settings for it.
    for key in ("estimator", "method"):
        if key in chosen and type(chosen[key]) is type(getattr(saved, key)):
            chosen[key] = getattr(saved, key)
    if "mc" in chosen and any(dataset.cross_section or dataset.selection for dataset in saved.mc):
        warn(
            f"the files given replace the mc of {options.config}, and its cross sections and "
            "selections with it"
        )
    config = saved.model_copy(update=chosen)
    flagged = chosen.keys() | ({"method"} if flags.keys() & STRENGTHS.keys() else set())
    config = config.model_copy(update={"method": _method(config, flags)})
    overriding = {key: getattr(config, key) for key in flagged & Observable.model_fields.keys()}
    observables = {
        name: own.model_copy(update=overriding) for name, own in config.observables.items()
    }
    config = config.model_copy(update={"observables": observables})
    try:
        config.require_consistent()
    except InputError as error:
        found = Diagnostic.of(error)
        raise InputError(found.about(options.config) if options.config else found) from None
    return config


def _method(config: Config, flags: Mapping[str, Any]) -> Any:
    """Return the method with the strength that a flag gives, which by itself names the method."""
    strengths = {key: flags[key] for key in STRENGTHS if key in flags}
    implied = next((STRENGTHS[key] for key in strengths), config.method)
    method = resolve(
        config.method if "method" in config.model_fields_set else implied, METHODS, "method"
    )
    for key in strengths:
        if STRENGTHS[key] != method.name:
            raise InputError(
                f"--{key} is a setting of {STRENGTHS[key]}, but the method is {method.name}"
            )
    return replace(method, **strengths)  # type: ignore[type-var]
