"""A selection of your own: the pT of the hardest muon, with a variation of its momentum scale.

Run from the repository's root:  python examples/own_selection.py
"""

from dataclasses import dataclass
from typing import ClassVar

import awkward as ak

import unsmear


@dataclass(frozen=True)
class HardestMuon(unsmear.Selection):
    # Data are varied with a cut, but not with a correction of the simulation.
    setting_roles: ClassVar = {"max_eta": "cut", "scale": "correction"}

    max_eta: float = 2.4
    scale: float = 1.0

    def needs(self, available):
        return [
            "Particle.PT",
            "Particle.Eta",
            "Particle.PID",
            "Muon.PT",
            "Muon.Eta",
            "Event.Weight",
        ]

    def select(self, columns):
        is_muon = abs(columns["Particle.PID"]) == 13
        truth = columns["Particle.PT"][is_muon & (abs(columns["Particle.Eta"]) < self.max_eta)]
        measured = self.scale * columns["Muon.PT"][abs(columns["Muon.Eta"]) < self.max_eta]
        # An event with no such muon is not dropped: its None makes it a miss or a fake.
        return unsmear.Pairs(
            ak.max(truth, axis=1), ak.max(measured, axis=1), columns["Event.Weight"][:, 0]
        )


if __name__ == "__main__":
    bins = [25, 35, 42, 48, 55, 65, 80, 110, 200]
    shifts = {"muon_scale": ({"scale": 1.002}, {"scale": 0.998})}
    simulation = unsmear.process(
        "data/dy_mc.root", bins, selection=HardestMuon(), variations=shifts
    )
    data = unsmear.process("data/dy_data.root", bins, selection=HardestMuon())
    result = unsmear.unfold(data, unsmear.estimate(simulation, "histogram"), "least_squares")
    print(result)
