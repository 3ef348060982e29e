"""A second `nabc fit` of the demo, against the time of importing JAX and NumPyro."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from importlib.resources import files

from .measure import Measurement, best_times, seconds


def run(quick: bool = False) -> list[Measurement]:
    """The first fit fills a new compilation cache."""
    data = str(files("nabc_jax") / "data" / "coal_intervals.csv")
    with tempfile.TemporaryDirectory() as folder:
        own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        launch = partial(subprocess.run, env=own | {"NABC_CACHE_DIR": folder}, check=True, capture_output=True)
        fit = partial(
            launch, [sys.executable, "-m", "nabc_jax", "fit", "exponential", data, "--column", "interval_days"]
        )
        first = seconds(fit)
        second, imports = best_times(
            [fit, partial(launch, [sys.executable, "-c", "import jax, numpyro"])], 1 if quick else 7
        )
    detail = f"{second:.2f} s against {imports:.2f} s; the first fit took {first:.1f} s"
    return [Measurement.at_most("second `nabc fit` / importing jax and numpyro", second / imports, 2, detail)]
