"""Draw the README's picture, by running the Z + jets measurement."""

import contextlib
import tempfile
import tomllib
from pathlib import Path

import unsmear

REPO = Path(__file__).parents[2]
FIGURES, EXAMPLE = REPO / "docs" / "figures", REPO / "examples" / "z_jets"


def draw_z_jets():
    """Take the main figure from the example's own output, which needs only its first observable."""
    config = tomllib.loads((EXAMPLE / "analysis.toml").read_text("utf-8"))
    name, observable = next(iter(config["observables"].items()))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(EXAMPLE):
        places = {"output": folder, "cache": f"{folder}/cache"}
        unsmear.run(config | places | {"observables": {name: observable}})
        (FIGURES / "z_jets.png").write_bytes(Path(folder, name, "cross_section.png").read_bytes())


if __name__ == "__main__":
    draw_z_jets()
