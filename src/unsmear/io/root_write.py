"""Our histograms are made here as ROOT would have made them, with their titles in TLatex."""

import re
from collections.abc import Iterator
from typing import Any

import hist
import numpy as np
from uproot.writing import identify

from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Hist
from unsmear.histograms.uhi import decode_python
from unsmear.numerics.arrays import Floats, ratio

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.", re.DOTALL)
_PLAIN = {
    "mathrm",
    "text",
    "textrm",
    "mathsf",
    "mathregular",
    "mathdefault",
    "operatorname",
    "mathcal",
    "mbox",
}
_WITH_ARGUMENTS = {
    **{name: (name, 1) for name in ("bar", "hat", "tilde", "vec", "dot", "ddot", "sqrt", "slash")},
    **{
        "overline": ("bar", 1),
        "widehat": ("hat", 1),
        "widetilde": ("tilde", 1),
        "not": ("slash", 1),
    },
    **{"mathit": ("it", 1), "textit": ("it", 1), "mathbf": ("bf", 1), "textbf": ("bf", 1)},
    **dict.fromkeys(("frac", "dfrac", "tfrac"), ("frac", 2)),
}
_SYMBOLS = {
    **{
        name: name
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "log", "ln", "exp", "min", "max")
    },
    **dict.fromkeys(("left", "right", "big", "Big", "rm", "it", "bf", "displaystyle", "!"), ""),
    **dict.fromkeys((",", ";", ":", " ", "quad", "qquad"), " "),
    **dict.fromkeys(("vert", "lvert", "rvert", "mid"), "|"),
    **{
        "ell": "#it{l}",
        "to": "#rightarrow",
        "le": "#leq",
        "ge": "#geq",
        "ne": "#neq",
        "cdot": "#upoint",
    },
    **{
        "langle": "#LT",
        "rangle": "#GT",
        "sim": "~",
        "prime": "'",
        "ast": "*",
        "star": "*",
        "bot": "#perp",
    },
}


def to_tlatex(title: str) -> str:
    r"""Translate the LaTeX between a title's dollar signs. The rest may be ROOT's markup already.

    Examples
    --------
    >>> to_tlatex(r"Leading jet $p_\mathrm{T}$, $|\eta| \le 2.4$")
    'Leading jet p_{T}, |#eta| #leq 2.4'
    """
    parts = re.split(r"(?<!\\)\$", title)
    if len(parts) % 2 == 0:  # a dollar sign alone is just that
        return title
    return "".join(
        _group(iter(_TOKEN.findall(part))) if k % 2 else part.replace(r"\$", "$")
        for k, part in enumerate(parts)
    )


def _group(tokens: Iterator[str]) -> str:
    """Translate the tokens up to the closing brace, or the end."""
    return "".join(_item(token, tokens) for token in iter(lambda: next(tokens, "}"), "}"))


def _argument(tokens: Iterator[str]) -> str:
    return _item(next((token for token in tokens if token != " "), ""), tokens)


def _item(token: str, tokens: Iterator[str]) -> str:
    """Translate one symbol, with the arguments that it takes from ``tokens``."""
    if token == "{":
        return _group(tokens).strip()
    if token in ("_", "^"):
        return f"{token}{{{_argument(tokens)}}}"  # TLatex needs the braces
    if not token.startswith("\\"):
        return " " if token == "~" else token
    name = token[1:]
    if name in _PLAIN:
        return _argument(tokens)
    if name in _WITH_ARGUMENTS:
        command, count = _WITH_ARGUMENTS[name]
        return f"#{command}" + "".join(f"{{{_argument(tokens)}}}" for _ in range(count))
    return _SYMBOLS.get(name, f"#{name}" if name.isalpha() else name)


_MAKERS = (identify.to_TH1x, identify.to_TH2x, identify.to_TH3x)


def to_root(histogram: Hist) -> Any:
    """Return a TH1D, TH2D or TH3D with the statistics of its weights, and titles in TLatex.

    Errors that were not computed are written as 0, since ROOT cannot draw a histogram whose errors
    are NaN.
    """
    axes, values, variances, _ = decode_python(histogram, "the histogram")
    unknown = variances is not None and np.isnan(variances).any()
    variances = None if variances is None else np.nan_to_num(variances)
    known = np.nan_to_num(values)
    squares = np.abs(known) if variances is None else variances
    inside = (slice(1, -1),) * len(axes)
    return _MAKERS[len(axes) - 1](
        fName=None,
        fTitle="Errors were not computed" if unknown else "",
        data=values.ravel(order="F"),
        fEntries=float(ratio(known.sum() ** 2, squares.sum()) or np.abs(known).sum()),
        fTsumw=known[inside].sum(),
        fTsumw2=squares[inside].sum(),
        fSumw2=None if variances is None else variances.ravel(order="F"),
        **_moments(known[inside], list(axes)),
        **{
            f"f{letter.upper()}axis": _root_axis(axis, letter)
            for letter, axis in zip("xyz", axes, strict=False)
        },
    )


def _moments(values: Floats, axes: list[Axis]) -> dict[str, float]:
    """Return Σwx, Σwx² and Σwxy under ROOT's names, with each event at its bin's centre."""
    centres = dict(
        zip("xyz", np.meshgrid(*(axis.centres for axis in axes), indexing="ij"), strict=False)
    )
    moments = {}
    for first, x in centres.items():
        moments[f"fTsumw{first}"], moments[f"fTsumw{first}2"] = (
            (values * x).sum(),
            (values * x**2).sum(),
        )
        moments |= {
            f"fTsumw{first}{second}": (values * x * y).sum()
            for second, y in centres.items()
            if second > first
        }
    return moments


def _root_axis(axis: Axis, letter: str) -> Any:
    labels = None
    if axis.categories:  # uproot gives each label its bin's number
        labelled = identify.to_writable(hist.Hist(hist.axis.StrCategory(axis.bin_names())))
        labels = labelled.member("fXaxis").member("fLabels")
    edges = np.array([] if axis.regular or axis.categories else axis.edges, float)
    return identify.to_TAxis(
        f"{letter}axis",
        to_tlatex(axis.label),
        len(axis),
        axis.edges[0],
        axis.edges[-1],
        edges,
        fLabels=labels,
    )
