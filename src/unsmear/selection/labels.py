"""An axis is labelled after the expression of its observable."""

import re
from collections.abc import Mapping

SYMBOLS = {
    "pt": "$p_T$ [GeV]",
    "eta": r"$\eta$",
    "abs_eta": r"$|\eta|$",
    "phi": r"$\phi$",
    "mass": "mass [GeV]",
    "rapidity": "$y$",
    "abs_rapidity": "$|y|$",
}
_RANKS = ("Leading", "Second", "Third", "Fourth", "Fifth", "Sixth")


def objects_label(text: str, definitions: Mapping[str, str]) -> str:
    """Return the axis label of an observable of `Objects`, with its unit if that is plain."""
    meaning = "".join(definitions.get(text, text).split())
    if counted := re.fullmatch(r"len\((\w+)\)", meaning):
        return f"Number of {counted[1]}"
    if summed := re.fullmatch(r"sum\((\w+)\.pt\)", meaning):
        return f"$H_T$ of {summed[1]} [GeV]"
    inner = re.fullmatch(r"abs\((.*)\)", meaning)
    of_object = re.fullmatch(r"(\w+)(?:\[([0-5])\])?\.(\w+)", inner[1] if inner else meaning)
    symbol = of_object and SYMBOLS.get(f"abs_{of_object[3]}" if inner else of_object[3])
    if of_object and symbol:
        name, rank = of_object[1], of_object[2]
        owner = f"{_RANKS[int(rank)]} {name.removesuffix('s')}" if rank else name.capitalize()
        return f"{owner} {symbol}"
    has_unit = re.fullmatch(r"(\(.*\)|sum\(\w+\))\.(pt|mass)|transverse_mass\([^()]*\)", meaning)
    is_product = re.search(r"[*/]", meaning)
    return text.replace("$", r"\$") + (" [GeV]" if has_unit and not is_product else "")
