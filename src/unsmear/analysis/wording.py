"""Diagnostics as the user of a config file gets them: in its keys, and with their subject."""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from unsmear.analysis.config.values import REGISTRIES
from unsmear.exceptions import Diagnostic, Setting, UnsmearWarning
from unsmear.unfolding.result.result import Result

_TABLES = {
    "run": "",
    "unfold": "",
    "process": "",
    "read": "",
    "load": "",
    "Tally": "",
    "from_histograms": "",
    "cross_section": "cross_section.",
    "unfold_channels": "",
    "Fakes": "fakes.",
    "Bootstrap": "simulation.",
    "Background": "backgrounds.NAME.",
    "Channel": "channels.NAME.",
    "Prediction": "predictions.NAME.",
    "weight_set": "variations.NAME.",
    "Collection": "selection.collections.NAME.",
    "Correction": "",
    "ScaleFactor": "",
    "Smearing": "",
}
"""The table in which the config file has the keywords of each function or class."""


def in_config_keys(message: object) -> str:
    """Return a message, error or warning on one line, with its settings as the config spells them.

    >>> from unsmear.exceptions import Remedy
    >>> in_config_keys(Diagnostic("too few bins", Remedy("use {}", Setting("SVD", k=3))))
    'too few bins; use method = { name = "svd", k = 3 }'
    """
    text = Diagnostic.of(message).worded(_spelt)
    return " ".join(line.strip() for line in text.splitlines())


def _spelt(setting: Setting) -> str:
    owner = setting.owner.rpartition(".")[2]
    if owner == "reweight_to_data":
        return f"{owner} = {as_toml(setting.values.get('observables', ...))}"
    table = _TABLES.get(owner)
    for key, registry in REGISTRIES.items():
        for name, kind in registry.items():
            if kind.__name__ == owner and key == "selection" and setting.values:
                table = "selection."
            elif kind.__name__ == owner:
                chosen = {"name": name, **setting.values} if setting.values else name
                return f"{key} = {as_toml(chosen)}"
    if table is None or not setting.values:
        return f"Python's unsmear.{setting}"
    return ", ".join(f"{table}{key} = {as_toml(value)}" for key, value in setting.values.items())


def as_toml(value: Any) -> str:
    """Return a value as TOML writes it on one line. A setting that is off, or None, is false."""
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, str | int | float | None):
        return json.dumps(False if value is None else value, ensure_ascii=False)
    return "..."


def worded(result: Result, earlier: Iterable[str] = ()) -> Result:
    """Return the result in the config's keys, with the ``earlier`` warnings before its own.

    Its verdict, saved or printed, then counts all that the run warned of.
    """
    checks = {
        name: replace(check, note=in_config_keys(check.note), advice=in_config_keys(check.advice))
        for name, check in result.checks.items()
    }
    channels = {name: worded(own) for name, own in result.channels.items()}
    texts = dict.fromkeys([*earlier, *map(in_config_keys, result.warnings)])
    warned = tuple(map(Diagnostic, texts))
    measurement = replace(result.measurement, warnings=warned)
    return replace(result, checks=checks, measurement=measurement, channels=channels)


@contextmanager
def recorded(seen: list[str], subject: str = "") -> Iterator[None]:
    """Add each distinct warning of the block to ``seen``, and pass it on with its ``subject``.

    A report lists the warnings even if the caller's filters hide them.
    """
    filters, show = list(warnings.filters), warnings.showwarning

    def record(message: Warning | str, category: Any, file: str, line: int, *_: Any) -> None:
        if (text := in_config_keys(message)) in seen:
            return
        seen.append(text)
        with warnings.catch_warnings():
            warnings.filters[:], warnings.showwarning = filters, show  # type: ignore[index]
            warnings.warn_explicit(f"{subject}: {text}" if subject else text, category, file, line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UnsmearWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield
