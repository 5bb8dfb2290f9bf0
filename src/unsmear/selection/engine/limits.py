"""The limits that a cut's text sets are read off, to warn of those that cannot take effect."""

import re

from unsmear.ntuples.formula.parsing import lower_limits, parse
from unsmear.ntuples.formula.tree import Call, Tree

_PT = re.compile(r"(\w*(Jet|Muon|Electron|Part|Lepton)\w*[._])?(pt|PT)")


def pt_limits(*cuts: str | None) -> list[float]:
    """Return the lower limits that these cuts on an object set on its pT in any case."""
    limits = [limit for cut in cuts if cut for limit in lower_limits(parse(cut))]
    return [limit for name, limit in limits if _PT.fullmatch(name)]


def named_edges(cut: str | None, quantity: str) -> list[float]:
    """Return the values at which a cut compares a quantity, whose name matches that pattern.

    ``abs(x - 91) < 30`` has the edges 61 and 121.
    """
    return _edges(parse(cut), re.compile(quantity)) if cut else []


def _edges(tree: Tree, quantity: re.Pattern[str]) -> list[float]:
    match tree:
        case Call("<" | "<=" | ">" | ">=", (float(number), other) | (other, float(number))):
            return _solved(other, number, quantity)
        case Call("and" | "or" | "&" | "|" | "not", terms):
            return [edge for term in terms for edge in _edges(term, quantity)]
    return []


def _solved(tree: Tree, number: float, quantity: re.Pattern[str]) -> list[float]:
    """Return the values of the quantity at which the tree equals the number."""
    match tree:
        case str(name) if quantity.fullmatch(name):
            return [number]
        case Call("abs", (inner,)):
            return _solved(inner, -number, quantity) + _solved(inner, number, quantity)
        case Call("-", (inner, float(centre))):
            return _solved(inner, number + centre, quantity)
    return []
