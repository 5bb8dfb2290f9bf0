"""Draw the README's pictures, by running its own example and the Z + jets measurement."""

import contextlib
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import unsmear

REPO = Path(__file__).parents[2]
FIGURES, EXAMPLE = REPO / "docs" / "figures", REPO / "examples" / "z_jets"


def draw_spectrum():
    (example,) = re.findall(r"```python\n(.*?)```", (REPO / "README.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data").symlink_to(REPO / "data")
        subprocess.run([sys.executable, "-c", example], check=True)
        (FIGURES / "spectrum.png").write_bytes(Path("spectrum.png").read_bytes())


def draw_z_jets():
    """Take the main figure from the example's own output, which needs only its first observable."""
    config = tomllib.loads((EXAMPLE / "analysis.toml").read_text("utf-8"))
    name, observable = next(iter(config["observables"].items()))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(EXAMPLE):
        places = {"output": folder, "cache": f"{folder}/cache"}
        unsmear.run(config | places | {"observables": {name: observable}})
        (FIGURES / "z_jets.png").write_bytes(Path(folder, name, "cross_section.png").read_bytes())


if __name__ == "__main__":
    draw_spectrum()
    draw_z_jets()
