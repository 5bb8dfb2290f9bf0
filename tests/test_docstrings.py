"""`help()` on a public name says what it does and what it takes, and its examples run."""

import doctest
import importlib
import inspect
import re

import hist
import numpy as np
import pytest
from support import REPO, import_root

import unsmear

SOURCE = REPO / "src"
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(SOURCE.rglob("*.py"))
    if ">>> " in path.read_text()
]
MAIN = (
    "read process Pairs Tally DrellYan estimate Response unfold Result ForwardFold Likelihood "
    "DAgostini save load"
)


def public():
    """Each public function and class, and the methods and properties of those classes."""
    for module in (unsmear, unsmear.checks, unsmear.plot, unsmear.studies):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isfunction(item) or inspect.isclass(item):
                yield name, item
            for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
                own = str(getattr(getattr(value, "fget", value), "__module__", "")).startswith(
                    "unsmear"
                )
                if (
                    own
                    and not member.startswith("_")
                    and (inspect.isroutine(value) or isinstance(value, property))
                ):
                    yield f"{name}.{member}", value


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples(name):
    if "pyroot" in name:
        import_root()
    names = {"np": np, "hist": hist, "unsmear": unsmear}
    failed, tried = doctest.testmod(
        importlib.import_module(name), extraglobs=names, optionflags=doctest.ELLIPSIS
    )
    assert (failed, tried > 0) == (0, True)


def test_every_public_name_says_what_it_does_and_names_its_parameters():
    lacking = []
    for name, item in public():
        text = inspect.getdoc(item) or ""
        takes_any = callable(item) and not (inspect.isclass(item) and issubclass(item, Exception))
        parameters = inspect.signature(item).parameters if takes_any else ()
        unnamed = [
            each
            for each in parameters
            if not re.match("self$|_", each) and not re.search(rf"\b{each}\b", text)
        ]
        if not text or text.startswith(f"{name}(") or unnamed:
            lacking.append(f"{name}: {', '.join(unnamed)}")
    assert not lacking, "\n".join(lacking)


@pytest.mark.parametrize("name", MAIN.split())
def test_the_main_names_have_an_example(name):
    assert doctest.DocTestParser().get_examples(inspect.getdoc(getattr(unsmear, name)))
