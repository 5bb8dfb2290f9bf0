"""What a result's axes and values are called in a table, on a plot and in HEPData."""

import re
from itertools import pairwise

from unsmear.unfolding.result.result import Result

# These are HEPData's names for the variables of a cross section, and how a label spells them.
_VARIABLES = {
    "PT": r"p_?t|transverse momentum",
    "ETARAP": r"eta|η|pseudorapidity",
    "YRAP": r"rapidity|\|y\|",
    "PHI": r"phi|φ",
    "MT": r"m_?t|transverse mass",
    "M": r"m|mass",
    "ET": r"e_?t|transverse energy",
    "E": r"energy",
}
_ROOT_WORD = re.compile(r"\S*(?:[_^]\{|#[A-Za-z])\S*")


def with_root_markup_as_mathematics(text: str) -> str:
    """Put words in ROOT's markup, such as ``p_{T}`` and ``#eta``, between dollar signs."""
    if "$" in text:
        return text
    return _ROOT_WORD.sub(lambda word: "$" + word[0].replace("#", "\\") + "$", text)


def axis_names(result: Result) -> list[str]:
    """Return each axis's label without its unit."""
    names, titles = [], zip(result.unfolded.bins.axes, result.axis_units, strict=True)
    for number, (axis, unit) in enumerate(titles, 1):
        name, literal = axis.label or axis.name or f"Observable {number}", re.escape(unit or "")
        names.append(re.sub(rf"\s*(?:\[{literal}\]|\({literal}\))$", "", name) or name)
    return names


def bin_names(result: Result) -> list[str]:
    """Return each bin's range or label. A multiplicity's bins are named by their whole numbers."""
    axis, *others = result.unfolded.bins.axes
    if others or not axis.discrete or axis.categories or axis.edges[0] % 1 != 0.5:
        return result.unfolded.bins.bin_names()
    ranges = [(round(low + 0.5), round(high - 0.5)) for low, high in pairwise(axis.edges)]
    return [str(first) if first == last else f"{first} to {last}" for first, last in ranges]


def unit_in_words(result: Result) -> str:
    """Return the values' unit. An unknown one is spelled out, as none would mean a pure number."""
    spelled_out = result.quantity.partition(" [")[2].removesuffix("]")
    return spelled_out if result.unit is None else result.unit


def quantity_as_formula(result: Result) -> str:
    r"""Return the values' name as a paper writes it, such as ``$d\sigma / dp_T$ [pb/GeV]``.

    A variable's symbol is the one formula in its axis's label. Without one, words are used.
    """
    step, unit, bins = result.settings.get("cross_section"), result.unit, result.unfolded.bins
    if step is None or unit is None:
        return result.quantity
    counted = all(axis.discrete for axis in bins.axes) and (bins.volumes == 1).all()
    if counted or not step["differential"]:
        formula = r"\sigma / \sigma_\mathrm{total}" if step["normalised"] else r"\sigma"
    else:
        names = map(with_root_markup_as_mathematics, axis_names(result))
        symbols = [re.findall(r"\$([^$]+)\$", name) for name in names]
        if any(len(found) != 1 or re.search(r"[<>=]|\\[gl]eq?\b", found[0]) for found in symbols):
            return result.quantity
        order = f"^{len(symbols)}" * (len(symbols) > 1)
        by = r"\,".join(rf"\mathrm{{d}}{symbol}" for (symbol,) in symbols)
        formula = r"1/\sigma\;" * step["normalised"] + rf"\mathrm{{d}}{order}\sigma / {by}"
    return f"${formula}$" + f" [{unit}]" * bool(unit)


def hepdata_keyword(result: Result) -> str:
    """Return the observable from HEPData's list: N, SIG, SIG/SIG, DSIG/DPT, D2SIG/DPT/DYRAP..."""
    step = result.settings.get("cross_section")
    if step is None:
        return "N"
    if not step["differential"]:
        return "SIG/SIG" if step["normalised"] else "SIG"
    names = [_variable(axis.label or axis.name) for axis in result.unfolded.bins.axes]
    return f"D{len(names) if len(names) > 1 else ''}SIG" + "".join(f"/D{name}" for name in names)


def _variable(label: str) -> str:
    """Return HEPData's name for the variable that the label names first, or X."""
    plain = re.sub(r"\[.*\]|\\(?:mathrm|text|rm)|[${}\\#]", "", label).lower()
    found = {
        name: re.search(rf"(?<![a-z])(?:{spelled})(?![a-z])", plain)
        for name, spelled in _VARIABLES.items()
    }
    places = {name: (match.start(), -match.end()) for name, match in found.items() if match}
    return min(places, key=places.__getitem__, default="X")
