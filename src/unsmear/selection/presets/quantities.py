"""The presets' observables, such as ``dimuon_pt``, each have a meaning and an axis label."""

import re
from collections.abc import Collection

from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.formula.evaluation import names_in, quoted
from unsmear.selection.labels import SYMBOLS
from unsmear.settings import same_name

JETS, LEPTONS = "selected_jets", "selected_leptons"
"""The presets' collections have names that no file is likely to have."""

_OF_EVENT = {"n_jets": "Number of jets", "ht": "$H_T$ [GeV]"}
_OWNERS = {"jet2_": "Second jet", "dimuon_": "Di{}", "muon1_": "Leading {}", "muon2_": "Second {}"}


def _of(objects: str, prefix: str, names: Collection[str]) -> dict[str, str]:
    """Return the expression for each named quantity of these objects."""
    plain = {name: f"{objects}.{name.removeprefix('abs_')}" for name in names}
    return {
        prefix + name: f"abs({text})" if name.startswith("abs_") else text
        for name, text in plain.items()
    }


def jet_quantities(*, of_every_jet: bool) -> dict[str, str]:
    """Return the meaning of each quantity of jets. A bare name is the row's jet, or the leading."""
    return (
        _of(JETS if of_every_jet else f"{JETS}[0]", "", SYMBOLS)
        | {"n_jets": f"len({JETS})", "ht": f"sum({JETS}.pt)"}
        | _of(f"{JETS}[1]", "jet2_", SYMBOLS)
    )


def _lepton_quantities(word: str) -> dict[str, str]:
    pair, single = (
        ("pt", "phi", "mass", "rapidity", "abs_rapidity"),
        ("pt", "eta", "abs_eta", "phi"),
    )
    return (
        _of(f"({LEPTONS}[0] + {LEPTONS}[1])", f"di{word}_", pair)
        | _of(f"{LEPTONS}[0]", f"{word}1_", single)
        | _of(f"{LEPTONS}[1]", f"{word}2_", single)
    )


LEPTON_QUANTITIES = _lepton_quantities("muon") | _lepton_quantities("lepton")


def as_observable(text: str, known: Collection[str], what: str, word: str = "muon") -> str:
    """Return a quantity under its known spelling, or an expression of such quantities.

    The leptons' quantities are spelled with ``word``, so that equal selections have equal records.
    """
    if re.fullmatch(r"\w+([- ]\w+)*", text):
        spelt = re.sub(r"(^|[-_ ])y$", r"\1rapidity", text.lower())
        text = next((name for name in known if same_name(name, spelt)), text)
    for name in names_in(text, what):
        if name not in known:
            subject = (
                f"{what} {name!r}" if name == text else f"quantity {name!r} in {quoted(text, what)}"
            )
            raise InputError(f"unknown {subject}; {suggest(name, known)}")

    def respelt(name: re.Match[str]) -> str:
        is_of_leptons = name[0] in LEPTON_QUANTITIES
        return re.sub("muon|lepton", word, name[0]) if is_of_leptons else name[0]

    return re.sub(r"\w+", respelt, text)


def preset_label(text: str, jet: str, flavour: str) -> str:
    """Return the axis label of a preset's observable. ``jet`` is what the row's jet is called."""
    name = text.replace("lepton", "muon")
    owner = next((owner for owner in _OWNERS if name.startswith(owner)), "")
    if (quantity := name.removeprefix(owner)) in SYMBOLS:
        return f"{_OWNERS.get(owner, jet).format(flavour)} {SYMBOLS[quantity]}"
    return _OF_EVENT.get(text, text.replace("$", r"\$"))
