"""Data flows one way, and each module keeps to itself."""

import ast
import graphlib
import re
from collections import Counter

import pytest
from support import REPO

ORDER = """version exceptions staging limits numerics settings summary variations histograms events
ntuples corrections selection tally processing response estimators histfactory unfolding observables
checks io predictions export plot report roounfold pyroot studies analysis cli coffea __main__"""
STANDARD = {"_replace", "_asdict", "_fields", "_getframe", "_to_uhi_"}  # of Python and UHI
SOURCE = REPO / "src" / "unsmear"
TREES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_text())
    for path in SOURCE.rglob("*.py")
}


def imported_by(module):
    """The package's modules that one imports anywhere: at its top, in a function, or for types."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            targets = [name.name for name in node.names]
        elif isinstance(node, ast.ImportFrom):
            parents = ["unsmear", *module.split(".")][: -node.level] if node.level else []
            base = ".".join([*parents, *filter(None, [node.module])])
            targets = [f"{base}.{name.name}" for name in node.names]
        else:
            continue
        for target in targets:
            if target.startswith("unsmear."):
                name = target.removeprefix("unsmear.")
                parent = name.rpartition(".")[0]
                candidates = [name, f"{name}.__init__", parent, f"{parent}.__init__"]
                yield next((each for each in candidates if each in TREES), "__init__")


IMPORTS = {module: set(imported_by(module)) for module in TREES}


def test_a_package_imports_only_from_those_before_it():
    order = [*ORDER.split(), "__init__"]
    backwards = [
        (module, target)
        for module, targets in IMPORTS.items()
        for target in targets
        if order.index(target.split(".")[0]) > order.index(module.split(".")[0])
    ]
    assert not backwards, backwards


def test_no_modules_import_each_other_in_a_circle():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for module, tree in TREES.items()
        if not module.startswith("pyroot")  # whose classes are the twins of roounfold's
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_module_touches_anothers_private_members():
    touched = []
    for path in (REPO / "src" / "unsmear").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
        used = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        used += [
            name.name for node in nodes if isinstance(node, ast.ImportFrom) for name in node.names
        ]
        touched += [
            (path.name, name)
            for name in used
            if re.match("_[a-zA-Z]", name) and name not in own | STANDARD
        ]
    assert not touched, touched
