"""The analysis of analysis.toml in coffea, with its settings taken from that file.

python examples/cms_z_jet/make_samples.py
python examples/cms_z_jet/with_coffea.py
"""

import contextlib
import tomllib
from pathlib import Path

from coffea import processor
from coffea.nanoevents import NanoAODSchema

import unsmear
from unsmear.coffea import TallyProcessor

NanoAODSchema.warn_missing_crossrefs = False  # the made-up files have few of NanoAOD's collections


def tallies(config):
    (signal,), background = config["mc"], config["backgrounds"]["hard_jets"]
    samples = {"signal": signal, "background": background, "data": {"files": config["data"]}}
    tallying = TallyProcessor(
        config["bins"],
        config["measured_bins"],
        unsmear.DrellYan(
            **{key: value for key, value in config["selection"].items() if key != "name"}
        ),
        variations=config["variations"],
        cross_sections={name: sample.get("cross_section") for name, sample in samples.items()},
        luminosity=config["luminosity"],
    )
    runner = processor.Runner(
        processor.IterativeExecutor(status=False), schema=NanoAODSchema, chunksize=20_000
    )
    return runner(
        {name: [str(Path(one["files"]).resolve())] for name, one in samples.items()},
        tallying,
        treename="Events",
    )


if __name__ == "__main__":
    with contextlib.chdir(Path(__file__).parent):
        config = tomllib.loads(Path("analysis.toml").read_text())
        filled = tallies(config)
    background = unsmear.Background(
        filled["background"], config["backgrounds"]["hard_jets"]["uncertainty"]
    )
    response = unsmear.estimate(filled["signal"])
    result = unsmear.unfold(
        filled["data"], response, config["method"], backgrounds={"hard_jets": background}
    )
    print(result.cross_section(config["luminosity"], **config["cross_section"]))
