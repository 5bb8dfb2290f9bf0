"""The settings of a command: those of its config file, overridden by its flags."""

import argparse
from collections.abc import Mapping
from typing import Any

from unsmear.analysis.config import Config
from unsmear.analysis.config.file import STRENGTHS, checked, read_config
from unsmear.analysis.config.merging import chosen
from unsmear.analysis.config.values import Changes, located
from unsmear.analysis.requirements import require_consistent
from unsmear.cli.arguments import UsageError
from unsmear.exceptions import InputError, suggest, warn


def configure(options: argparse.Namespace) -> Config:
    """Return the config that a command's ``options`` describe. A flag acts at every level."""
    flags = {key: value for key, value in vars(options).items() if value not in (None, [])}
    saved = Config() if options.config is None else read_config(options.config)
    given = checked({key: flags[key] for key in Config.model_fields if key in flags}, None).given()
    if "estimator" in given:
        given["estimator"] = chosen("estimator", saved.estimator, [{"name": flags["estimator"]}])
    if table := _method(saved, flags):
        given["method"] = chosen("method", saved.method, [table])
    if "mc" in given and any(dataset.cross_section or dataset.selection for dataset in saved.mc):
        warn(
            f"the files given replace the mc of {options.config}, and its cross sections and "
            "selections with it"
        )
    if getattr(options, "channel", None):
        saved = _one_channel(saved, options.channel)
    if options.command == "run" and saved.channels and given.keys() & {"mc", "data"}:
        raise UsageError("with channels, the files are given in the config file")
    config: Config = _overridden(saved, given)
    if options.command == "run":
        with located(options.config):
            require_consistent(config)
    return config


def configure_one_sample(options: argparse.Namespace) -> Config:
    """Return the config of a command that reads only the files that it is given, or else mc."""
    config = configure(options)
    if config.channels:
        raise UsageError(f"--channel must say whose selection to use: {', '.join(config.channels)}")
    if not config.mc:
        raise UsageError("FILES must be given, here or as mc in the config file")
    return config


def _method(config: Config, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the method's table that the flags stand for. A strength by itself names the method."""
    settings = {key: flags[key] for key in (*STRENGTHS, "shape") if key in flags}
    owners = {key: (STRENGTHS | {"shape": "likelihood"})[key] for key in settings}
    if not settings and "method" not in flags:
        return {}
    in_file = config.method.name if "method" in config.model_fields_set else None
    name = flags.get("method") or in_file or next(iter(owners.values()))
    method = chosen("method", None, [name])
    for key, owner in owners.items():
        if owner != method.name:
            raise InputError(f"--{key} is a setting of {owner}, but the method is {method.name}")
    return {"name": method.name, **settings}


def _one_channel(config: Config, channel: str) -> Config:
    """Return the config of one channel as if it were the whole."""
    if channel not in config.channels:
        raise InputError(f"there is no channel {channel!r}; {suggest(channel, config.channels)}")
    return config.in_channel(channel).model_copy(update={"channels": {}})


def _overridden(section: Any, given: Mapping[str, Any]) -> Any:
    """Return a section with the flags' values in place of its own, and of its lower levels'."""
    changed = {}
    for key in given.keys() & type(section).model_fields.keys():
        is_whole = isinstance(section, Config)
        if is_whole or (key in section.model_fields_set and key != "label"):
            waits = isinstance(getattr(section, key), Changes)
            changed[key] = Changes([given[key]]) if waits else given[key]
    for level in ("observables", "channels"):
        if lower := getattr(section, level, None):
            changed[level] = {name: _overridden(own, given) for name, own in lower.items()}
    return section.model_copy(update=changed)
