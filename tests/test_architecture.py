"""Data flows one way, and each module keeps to itself."""

import ast
import re

from support import REPO

ORDER = """version exceptions limits numerics settings summary variations histograms events ntuples
corrections selection tally processing response estimators histfactory unfolding observables checks
io predictions export plot report roounfold pyroot studies analysis cli coffea __main__"""
STANDARD = {"_replace", "_asdict", "_fields", "_getframe", "_to_uhi_"}  # of Python and UHI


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
