"""Fit the model that ``fit_cost.py`` left in a folder with Rabbit, in Rabbit's own environment.

The time is that of its fit with the Hessian, and not of writing or reading its input.
"""

import sys
import time
from pathlib import Path

import hist
import numpy as np
from bin import rabbit_fit
from rabbit.io_tools import get_fitresult
from rabbit.tensorwriter import TensorWriter


def write_input(folder):
    """Write Rabbit's input, and return the names of the truth bins."""
    given = dict(np.load(folder / "model.npz"))
    axis = hist.axis.Integer(0, len(given["data"]), name="bin", underflow=False, overflow=False)

    def histogram(values, variances=0.0):
        filled = hist.Hist(axis, storage=hist.storage.Weight())
        filled.view().value, filled.view().variance = values, variances
        return filled

    writer = TensorWriter()
    writer.add_channel([axis], "measured")
    writer.add_data(histogram(given["data"], given["data"]), "measured")
    writer.add_process(histogram(*given["background"]), "top", "measured")
    writer.add_norm_systematic("top", "top", "measured", 1.1)
    names = [f"truth_{j}" for j in range(given["signal"].shape[1])]
    for j, name in enumerate(names):
        # Its shapes are log-normal, so a far tail that no event reaches must not vary.
        nominal = given["signal"][:, j]
        reached = nominal > 1e-6 * nominal.max()
        writer.add_process(histogram(nominal * reached), name, "measured", signal=True)
        for k, sides in enumerate(given["varied"][..., j] * reached):
            both = list(map(histogram, sides))
            writer.add_systematic(both, f"variation_{k}", name, "measured", symmetrize=None)
    writer.add_norm_systematic("luminosity", ["top", *names], "measured", 1.02)
    writer.write(str(folder), "input.hdf5")
    return names


def main(folder):
    names, times, fit = write_input(folder), [], rabbit_fit.fit

    def timed(*arguments, **options):
        start = time.process_time()
        fit(*arguments, **options)
        times.append(time.process_time() - start)

    rabbit_fit.fit = timed
    flags = ["--toys", "0", "--unblind", "--allowNegativePOI", "--noChi2"]
    sys.argv[1:] = [str(folder / "input.hdf5"), "--output", str(folder), *flags]
    rabbit_fit.main()
    fitted = get_fitresult(str(folder / "fitresults.hdf5"))["parms"].get()
    np.savez(folder / "fit.npz", seconds=sum(times), factors=[fitted[name].value for name in names])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
