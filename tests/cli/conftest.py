import pytest
import toy
import uproot

from unsmear.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command line in a folder with two small flat ntuples; gives its status, output and
    messages.
    """
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("mc", "data")):
        pairs = toy.pairs(5000, seed)
        with uproot.recreate(f"{name}.root") as file:
            file.mktree("pairs", {"truth": float, "measured": float}).extend(
                {"truth": pairs.truth, "measured": pairs.measured}
            )

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        return (
            status,
            printed.out,
            [line for line in printed.err.splitlines() if not line.startswith("Reading")],
        )

    return run
