"""Users' text as LaTeX that prints it: nothing in it is run, and only plain formulas are set."""

import re
import unicodedata

from unsmear.export.labels import with_root_markup_as_mathematics

_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
        tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi
        Omega""".split(),  # noqa: SIM905
        strict=True,
    )
)
_SIGNS = {"×": "times", "±": "pm", "≥": "geq", "≤": "leq", "→": "to", "·": "cdot", "∞": "infty"}
_COMMANDS = {**_GREEK, **_SIGNS, "\N{SCRIPT SMALL L}": "ell", "\N{MICRO SIGN}": "mu"}
_IN_TEXT = {
    **{letter: f"\\{letter}" for letter in "#$%&_"},
    **{letter: f"${letter}$" for letter in "<>|"},
    **{letter: f"$\\{name}$" for letter, name in _COMMANDS.items()},
    **{letter: f"{{{letter}}}" for letter in "[*-`'"},  # no option of \\, and no ligature
    "\\": r"$\backslash$",
    "{": r"$\{$",
    "}": r"$\}$",
    "~": r"\~{}",
    "^": r"\^{}",
    '"': "''",
    "−": "$-$",
    "–": "--",
    "²": "$^2$",
    "³": "$^3$",
    "√": r"$\surd$",
    "†": r"$\dagger$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))

# A formula is set only if it is made of these, in a way that TeX is sure to take.
_SYMBOLS = "|".join(
    [*_COMMANDS.values(), "epsilon|varphi|perp|ge|le|sim|approx|sum|log|ln|cos|sin|tan|max|min"]
)
_ATOM = re.compile(
    rf"\\(?:{_SYMBOLS}|rightarrow|langle|rangle|prime|ast|star|circ)(?![A-Za-z])"
    r"|[A-Za-z0-9+\-*/=<>|()\[\].,:;!]"
)
_OF_ARGUMENT = re.compile(r"\\(?:mathrm|mathit|mathbf|mathcal|bar|hat|vec|sqrt)(?![A-Za-z])")
_SPACE = re.compile(r"(?:[ ~]|\\[,; ]|\\rm(?![A-Za-z]))*")
_DEEPEST = 20


def as_latex(text: str) -> str:
    r"""Return LaTeX that prints the text. A plain formula between dollar signs stays a formula.

    >>> print(as_latex("Jet $p_T$ & 5%"))
    Jet $p_T$ \& 5\%
    >>> print(as_latex(r"$\input{x}$"))
    \$$\backslash$input$\{$x$\}$\$
    """
    line = " ".join(unicodedata.normalize("NFC", text).split())
    for marked in (with_root_markup_as_mathematics(line), line):
        parts = re.split(r"\$([^$]+)\$", marked)
        formulas = [re.sub(r"\\text(?:rm)?\b", r"\\mathrm", formula) for formula in parts[1::2]]
        if all(_end_of_formula(formula, 0, 0) == len(formula) for formula in formulas):
            parts[::2], parts[1::2] = map(_escaped, parts[::2]), (f"${each}$" for each in formulas)
            return "".join(parts)
    return _escaped(line)


def _escaped(text: str) -> str:
    return "".join(map(_letter, text))


def _letter(letter: str) -> str:
    if letter in _IN_TEXT or " " <= letter <= "~":
        return _IN_TEXT.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(letter):04X})"  # pdfLaTeX's own fonts lack it


def _end_of_formula(text: str, place: int, depth: int) -> int:
    """Return how far the text from ``place`` is atoms, each with at most one script of a kind."""
    scripts: set[str] = set()
    while (place := _after_space(text, place)) < len(text):
        script = text[place] if text[place] in "_^" else ""
        end = _end_of_atom(text, place + len(script), depth, bare=bool(script))
        if end is None or script in scripts:
            break
        scripts, place = scripts | {script} if script else set(), end
    return place


def _end_of_atom(text: str, place: int, depth: int, bare: bool) -> int | None:
    """Return the end of a symbol, a group or a command with its argument, or None for another."""
    if depth > _DEEPEST:
        return None
    if text.startswith("{", place):
        end = _end_of_formula(text, place + 1, depth + 1)
        return end + 1 if text.startswith("}", end) else None
    if command := _OF_ARGUMENT.match(text, place):
        needs_braces = bare and command[0] != r"\mathrm"
        braced = text.startswith("{", command.end()) and not needs_braces
        return _end_of_atom(text, command.end(), depth + 1, bare=True) if braced else None
    atom = _ATOM.match(text, place)
    is_operator = atom and bare and re.fullmatch(r"\\(sum|log|ln|cos|sin|tan|max|min)", atom[0])
    return atom.end() if atom and not is_operator else None


def _after_space(text: str, place: int) -> int:
    space = _SPACE.match(text, place)
    return space.end() if space else place
