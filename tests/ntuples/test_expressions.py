import random

import awkward as ak
import numpy as np
import pytest
from events.samples import refusal, write_tree
from numpy.testing import assert_allclose, assert_array_equal
from support import import_root

from unsmear import InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.namespace import Namespace

NAN = np.nan
RNG = np.random.default_rng(0)
NUMBERS = {name: RNG.normal(0, 2, 50) for name in "xyz"} | {
    name: RNG.integers(0, 8, 50) for name in "ij"
}
LISTS = {
    "pt": [[50.0, 20.0, 35.0], [], [10.0]],
    "good": [[True, False, True], [], [True]],
    "met": [30.0, 5.0, 20.0],
}
LISTS |= {
    "one": [[2.0], [3.0], [4.0]],
    "other": [[1.0], [2.0, 3.0], []],
    "Jet_pt": [[1.0, 2.0], [], [3.0]],
}


def value(text, columns=LISTS):
    found = Namespace(
        Chunk.of({name: ak.Array(one) for name, one in columns.items()}), "cut"
    ).value(text)
    return (
        found.floats if found.counts is None else ak.unflatten(found.floats, found.counts).tolist()
    )


# How tightly each language binds, from its own manual. An atom is 99.
ROOT = {
    "||": 1,
    "&&": 2,
    "==": 5,
    "!=": 5,
    "<": 5,
    ">=": 5,
    "+": 7,
    "-": 7,
    "*": 8,
    "/": 8,
    "!": 9,
    "neg": 9,
    "^": 10,
}
PYTHON = ROOT | {"!": 3}
IN_PYTHON = {"||": "or", "&&": "and", "!": "not ", "^": "**"}
NUMPY = {
    "||": np.logical_or,
    "&&": np.logical_and,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
}
NUMPY |= {">=": np.greater_equal, "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
CALLS = [
    ("TMath::Abs", "abs", np.abs),
    ("sin", "np.sin", np.sin),
    ("TMath::Max", "max", np.maximum),
]


def generated(rng, depth, root):
    """Text with no more parentheses than its language needs, how tightly it binds, and NumPy's
    value.
    """
    binding = ROOT if root else PYTHON

    def operand(least):
        text, tightness, values = generated(rng, depth - 1, root)
        return text if tightness >= least else f"({text})", values

    def spelt(symbol):
        return symbol if root else IN_PYTHON.get(symbol, symbol)

    kind = rng.choice(
        [*NUMPY, "!", "neg", "^", "call", "bits", "name"] if depth else ["name", "name", "number"]
    )
    if kind == "name":
        name = rng.choice(list(NUMBERS))
        return name, 99, NUMBERS[name] * 1.0
    if kind == "number":
        number = rng.choice([1, 2, 0.5, 3e-1])
        return str(number), 99, np.full(50, float(number))
    if kind == "bits":
        symbol, function = rng.choice([("&", np.bitwise_and), ("|", np.bitwise_or)])
        return f"(i {symbol} j)", 99, function(NUMBERS["i"], NUMBERS["j"]) * 1.0
    if kind == "call":
        *names, function = rng.choice(CALLS)
        texts, values = zip(*(operand(0) for _ in range(function.nin)), strict=True)
        return f"{names[not root]}({', '.join(texts)})", 99, function(*values)
    if kind == "/":  # by what is never zero
        text, values = operand(binding["/"])
        return f"{text} / z", binding["/"], values / NUMBERS["z"]
    if kind == "^":
        text, values = operand(99)
        return f"{text}{spelt('^')}2", binding["^"], values**2
    if kind in ("!", "neg"):
        text, values = operand(binding[kind] + (kind == "neg"))
        return (
            (f"-{text}", binding[kind], -values)
            if kind == "neg"
            else (spelt("!") + text, binding[kind], 1.0 * (values == 0))
        )
    left, a = operand(binding[kind] + (binding[kind] == 5))  # comparisons do not chain
    right, b = operand(binding[kind] + 1)
    return f"{left} {spelt(kind)} {right}", binding[kind], NUMPY[kind](a, b) * 1.0


@pytest.mark.parametrize("root", [True, False], ids=["ROOT", "Python"])
def test_generated_expressions_agree_with_numpy(root):
    rng, scope = (
        random.Random(1),
        Namespace(Chunk.of({name: ak.Array(one) for name, one in NUMBERS.items()}), "cut"),
    )
    for _ in range(600):
        text, _, expected = generated(rng, rng.randint(1, 5), root)
        assert_allclose(scope.value(text).floats, expected, rtol=1e-12, err_msg=text)


def test_roots_spelling_means_what_it_does_to_root(tmp_path):
    root = import_root()
    columns = {
        **NUMBERS,
        "pt": ak.unflatten(RNG.uniform(0, 60, 100), RNG.multinomial(100, [0.02] * 50)),
    }
    file = root.TFile(str(write_tree(tmp_path / "a.root", columns)))
    tree = file.Get("Events")
    texts = [
        "!i == j",
        "!i + 1",
        "-x^2",
        "2*x^2",
        "x > 0 || y > 0 && z > 0",
        "i / 2",
        "i % 3",
        "(i & 6) == 2",
        "i << 2",
    ]
    texts += [
        "Sum$(pt > 30)",
        "Max$(pt)",
        "Min$(pt)",
        "Length$(pt)",
        "Alt$(pt[1], -1)",
        "TMath::ATan2(x, y)",
    ]
    for text in texts:
        rows = tree.Draw(text, "", "goff")
        assert_allclose(
            value(text, columns), [tree.GetV1()[row] for row in range(rows)], 1e-12, err_msg=text
        )


@pytest.mark.filterwarnings("ignore:invalid .* literal")
def test_any_text_is_a_value_or_a_clear_refusal():
    pieces = (
        "pt met good one 1 2.5 0 -1 1e400 ( ) [ ] , : . && || & | ! ~ ^ ** % << + - / < == = not "
        "if else sum( max("
    )
    rng, values = random.Random(2), 0
    scope = Namespace(Chunk.of({name: ak.Array(one) for name, one in LISTS.items()}), "cut")
    for _ in range(10_000):
        try:
            values += (
                len(
                    scope.value(
                        rng.choice(["", " "]).join(rng.choices(pieces.split(), k=rng.randint(0, 5)))
                    )
                )
                == 3
            )
        except InputError:
            continue
    assert values > 300


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pt[0]", [50, NAN, 10]),
        ("pt[:, -1]", [35, NAN, 10]),
        ("pt[1] > 10", [1, NAN, NAN]),
        ("!(pt[1] > 10)", [0, NAN, NAN]),
        ("pt[1] > 10 || met > 10", [1, NAN, 1]),
        ("(pt[1] > 10) & (met > 10)", [1, 0, NAN]),
        ("pt[1] ** 0", [1, NAN, NAN]),
        ("fill_none(pt[1], 0)", [20, 0, 0]),
        ("sum(pt[good & (pt > met)])", [85, 0, 0]),
        ("ak.any(~good)", [1, 0, 0]),
        ("all(pt > 15)", [1, 1, 0]),
        ("max(pt)", [50, NAN, 10]),
        ("min(pt[good])", [35, NAN, 10]),
        ("len(pt) + nJet + Jet_size", [7, 0, 3]),
        ("10 < met <= 20", [0, 0, 1]),
        ("met if met > 10 else -1", [30, -1, 20]),
        ("clip(met, 10, 25)", [25, 10, 20]),
        ("delta_phi(3, -3) + 2 * pi", [6, 6, 6]),
        ("true", [1, 1, 1]),
        ("Jet.pt[0]", [1, NAN, 3]),
        (" met >\n 10 ", [1, 0, 1]),
    ],
)
def test_lists_and_absent_values(text, expected):
    assert_allclose(value(text), expected)


def test_an_events_number_or_list_of_one_goes_with_each_item():
    assert value("pt * one - met") == [[70, 10, 40], [], [20]]


def test_single_precision_is_compared_in_double_as_in_root():
    assert_array_equal(value("x > 0.15", {"x": np.float32([0.15])}), [1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("met > 1 & met < 9", "chains comparisons"),
        ("good & met > 1", "mixes & or |"),
        ("met & 2 == 2", "mixes & or |"),
        ("(met) | 2 == (2)", "mixes & or |"),
        ("1 < met < 9 && good", "chains comparisons"),
        ("1 < met == 1", "chains comparisons"),
        ("good ^ good", "exclusive or"),
        ("met^2^3", "exclusive or"),
        ("~met", "true and false only"),
        ("-met % 2", "not negative"),
        ("pt / 3 & 1", "whole numbers"),
        ("met % 0", "by zero"),
        ("met = 1", "compare with =="),
        ("(met", "brackets"),
        ("", "cannot be read"),
        ("met // 2", "not supported"),
        ("pt[::2]", "not supported"),
        ("pt[0.5]", "no position"),
        ("pt[pt]", "true or false"),
        ("met[0]", "a list of numbers is needed"),
        ("pt + other", "different lengths"),
        ("sqr(met)", "did you mean 'sqrt'"),
        ("abs(met, 1)", "takes 1"),
        ("mett > 1", "did you mean 'met'"),
        ("met # and more", "'#'"),
        ("open('a')", "means nothing"),
        ("print(met)", "unknown function"),
        ("met.__class__", "no branch"),
        ("[met for met in pt]", "not supported"),
        ("met+" * 1000 + "1", "longer than"),
        ("met+" * 200 + "1", "nested more than"),
        ("met||" * 700 + "1", "nested more than"),
        ("(" * 1000 + "1" + ")" * 1000, "cannot be read"),
        ("-" * 3000 + "1", "cut"),
    ],
    ids=lambda text: text[:20],
)
def test_refuses(text, cause):
    assert cause in refusal(value, text)
