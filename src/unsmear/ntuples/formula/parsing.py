"""Parsing turns text in ROOT's or Python's spelling into a tree of operations.

ROOT's symbols are respelt as those of Python's that bind alike, and Python's parser does the rest.
Where the two languages group the same symbols differently, the text is refused.
"""

import ast
import functools
import itertools
import math
import re
from typing import NamedTuple

from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.formula.operations import FUNCTIONS, OTHER_SPELLINGS
from unsmear.ntuples.formula.tree import Call, Field, Tree

MAX_LENGTH = 4_000
"""An expression may have so many characters, which is room for a hundred triggers."""
MAX_DEPTH = 150
"""Operations may be nested so deep. Each term of ``a || b || c`` is one deeper."""

_DOLLAR = "_dollar_"
_RESPELT = {"&&": " and ", "||": " or ", "::": ".", "$": _DOLLAR, "!=": "!=", "^": "**"}
_RESPELT["!"] = "~+"  # binds tightly, unlike `not`, and can be told from a plain ~
_ROOT_ONLY = re.compile(r"&&|\|\||::|\$|!(?!=)|\^")
_LIBRARIES = re.compile(r"^(np|numpy|math|ak|awkward|std|TMath|(ROOT\.)?VecOps)\.")
_CONSTANTS = {"true": 1.0, "false": 0.0, "kTRUE": 1.0, "kFALSE": 0.0, "pi": math.pi}
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "pow"}
_SYMBOLS |= {ast.BitAnd: "&", ast.BitOr: "|", ast.LShift: "<<", ast.RShift: ">>"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Tree:
    """Return the tree of an expression, or raise an `InputError` that says what is wrong."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"is longer than {MAX_LENGTH:,} characters")
    if stray := re.search(r"[^\w\s.,:$()\[\]<>=!&|~^%*/+-]", text, re.ASCII):
        raise InputError(f"has {stray[0]!r}, which means nothing in an expression")
    if re.search(r"(?<![A-Za-z])::", text):  # which would be respelt as a decimal point
        raise InputError("has a slice with a step, which is not supported")
    if re.search(r"\^(?!\s*(-?[\d.]+|\(-?[\d.]+\))(?!\s*\^|\d|\.))", text):
        raise InputError(
            "has a ^ that may be a power or an exclusive or; write pow(a, b) or a != b"
        )
    source = re.sub("|".join(map(re.escape, _RESPELT)), lambda match: _RESPELT[match[0]], text)
    source = " ".join(source.split())
    try:
        body = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        assigns = re.search(r"(?<![<>=!])=(?!=)", text)
        advice = "compare with ==" if assigns else "check its brackets and operators"
        raise InputError(f"cannot be read; {advice}") from None
    return _Reader(source, is_root=bool(_ROOT_ONLY.search(text))).tree(body, 0)


def lower_limits(tree: Tree) -> list[tuple[str, float]]:
    """Return each ``name > number`` or ``number < name`` that a cut requires in any case."""
    match tree:
        case Call("and" | "&", terms):
            return [limit for term in terms for limit in lower_limits(term)]
        case Call(">" | ">=", (str(name), float(number))):
            return [(name, number)]
        case Call("<" | "<=", (float(number), str(name))):
            return [(name, number)]
    return []


class _Reader(NamedTuple):
    source: str
    is_root: bool

    def tree(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise InputError(f"is nested more than {MAX_DEPTH} deep")

        def call(operation: str, *operands: ast.expr) -> Call:
            return Call(operation, tuple(self.tree(operand, depth + 1) for operand in operands))

        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return float(number)
            case ast.Name() | ast.Attribute() if name := _dotted(node):
                return _CONSTANTS.get(_LIBRARIES.sub("", name), name.replace(_DOLLAR, "$"))
            case ast.Attribute(value, name):
                return Field(self.tree(value, depth + 1), name)
            case ast.UnaryOp(ast.Not(), operand):
                return call("not", operand)
            case ast.UnaryOp(ast.Invert(), ast.UnaryOp(ast.UAdd(), operand)):  # ROOT's !
                return call("not", operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.tree(operand, depth + 1)
            case ast.UnaryOp(operator, operand):
                return call("~" if isinstance(operator, ast.Invert) else "negative", operand)
            case ast.BinOp(left, operator, right) if type(operator) in _SYMBOLS:
                return call(_SYMBOLS[type(operator)], left, right)
            case ast.BoolOp(operator, terms):
                trees = [self.tree(term, depth + len(terms)) for term in terms]
                return _joined("and" if isinstance(operator, ast.And) else "or", trees)
            case ast.Compare(left, operators, others) if _are_known(operators):
                symbols, sides = [_COMPARISONS[type(one)] for one in operators], [left, *others]
                self._require_one_reading(symbols, sides)
                pairs = zip(symbols, itertools.pairwise(sides), strict=True)
                return _joined("and", [call(symbol, *pair) for symbol, pair in pairs])
            case ast.IfExp(condition, then, otherwise):
                return call("where", condition, then, otherwise)
            case ast.Subscript(value, ast.Tuple([ast.Slice(None, None, None), index]) | index):
                if isinstance(index, ast.Slice) and index.step is None:
                    start, stop = index.lower or ast.Constant(0), index.upper or ast.Constant(2**31)
                    return call("[:]", value, start, stop)
                return call("[]", value, index)
            case ast.Call(function, arguments, []) if name := _dotted(function):
                if (name, arguments) == ("TMath.Pi", []):
                    return math.pi
                return call(_function(name, arguments), *arguments)
        written = self.source[node.col_offset : node.end_col_offset]
        raise InputError(f"has {written[:40]!r}, which is not supported")

    def _require_one_reading(self, symbols: list[str], sides: list[ast.expr]) -> None:
        # Python reads a < b < c as a range, and ROOT as (a < b) < c.
        is_range = len(symbols) == 2 and {symbol[0] for symbol in symbols} in ({"<"}, {">"})
        if len(symbols) > 1 and (self.is_root or not is_range or "Compare" in ast.dump(sides[1])):
            raise InputError(
                "chains comparisons; put each in parentheses, or join them with && or `and`"
            )
        # Python reads a & 2 == 2 as (a & 2) == 2, and ROOT as a & (2 == 2).
        for left, right in itertools.pairwise(sides):
            between = self.source[left.end_col_offset : right.col_offset]
            for side, bracket in ((left, ")"), (right, "(")):
                is_bitwise = isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
                if is_bitwise and bracket not in between:
                    raise InputError(
                        "mixes & or | with a comparison; write (a > 1) & (b < 2), or (a & 2) == 2"
                    )


def _are_known(comparisons: list[ast.cmpop]) -> bool:
    return all(type(comparison) in _COMPARISONS for comparison in comparisons)


def _joined(operation: str, terms: list[Tree]) -> Tree:
    return functools.reduce(lambda left, right: Call(operation, (left, right)), terms)


def _dotted(node: ast.expr) -> str | None:
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else None


def _function(written: str, arguments: list[ast.expr]) -> str:
    written = written.replace(_DOLLAR, "$")
    name = _LIBRARIES.sub("", written).lower()
    name = OTHER_SPELLINGS.get(name, name)
    if name in ("min", "max") and len(arguments) == 2:
        name += "imum"
    if name not in FUNCTIONS:
        raise InputError(f"calls the unknown function {written!r}; {suggest(name, FUNCTIONS)}")
    if len(arguments) != FUNCTIONS[name].operands:
        raise InputError(
            f"gives {written} {len(arguments)} argument(s), but it takes {FUNCTIONS[name].operands}"
        )
    return name
