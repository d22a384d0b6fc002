"""What each device of the sampler saves: fits with one at a time switched off.

Run as `python benchmarks/devices.py MODEL [DEVICE...] [--evidence world_mortality.csv]`. Every fit
starts from the same search, and has a set length. Its cost is the CPU time from the first sweep on,
over the effective draws of a region's slowest quantity, in the geometric mean over regions.
"""

import argparse
import math
import shutil
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from fits import SIXTEEN

from epiloop._data import load_for
from epiloop._setting_up import set_up
from epiloop.inference import target
from epiloop.inference.diagnostics.quantities import mixing_table
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.optimise import laplace
from epiloop.inference.run import infer
from epiloop.inference.sample import constants, nuts_sampler
from epiloop.inference.sample.moves import regional_nuts
from epiloop.inference.settings import Settings
from epiloop.models.problems.problem import Problem

FITS = {
    "nations": {"shared": "published", "draws": 120},
    "burden": {"warmup": 100, "draws": 150},
    "tracker": {"until": "2020-10-17", "draws": 300},
}
OFF = {
    "nothing": (constants, {"MAX_TREES": constants.MAX_TREES}),
    "visited points": (constants, {"VISITED": 1}),
    "step halving": (constants, {"MAX_HALVINGS": 0}),
    "least depth": (constants, {"SLOW": math.inf}),
    "step jitter": (constants, {"JITTER": (0.95, 0.95)}),
    "curvature probes": (laplace, {"_MISSED": math.inf}),
    "split components": (constants, {"LONG": math.inf}),
    "soft walls": (constants, {"WALLS": 0.0}),
    "outlier correction": (constants, {"NEGLIGIBLE": math.inf}),
    "overrelaxation": (constants, {"OVERRELAXATION": 0.0}),
    "stretched components": (constants, {"REACH": 0.0}),
    "independence jumps": (constants, {"TRIES": 0.0}),
    "tree budget": (constants, {"MAX_TREES": 1}),
    "interweaving": (nuts_sampler, {"directions": lambda *_: None}),
    "float32 surrogate": (target, {"FLOAT32": target.FLOAT64}),
    "transport map": (constants, {"CURVED": math.inf}),
}
COMPILED_IN = ("step jitter", "step halving")  # so stored code would not do


def measure(model: str, device: str, evidence: str | None, searched: Path, seed: int) -> str:
    marks = {}
    module, values = OFF[device]
    regional_nuts._compiled_step.cache_clear()
    jax.config.update("jax_enable_compilation_cache", device not in COMPILED_IN)
    with tempfile.TemporaryDirectory() as scratch, mock.patch.multiple(module, **values):
        if searched.exists():
            shutil.copy(searched, scratch)
        posterior = infer(
            problem(model, evidence),
            Settings(seed=seed, **{k: x for k, x in FITS[model].items() if k != "until"}),
            checkpoint=Path(scratch),
            progress=lambda stage, *_: marks.setdefault(stage, []).append(time.process_time()),
        )
        shutil.copy(Path(scratch, "peaks.npz"), searched)
    seconds, table = marks["Sampling"][-1] - marks["Warming up"][0], mixing_table(posterior)
    regions = diagnose(posterior).by_region
    ess = math.exp(np.log(regions["ess_bulk"]).mean())
    means = table["ess_bulk"][table["variable"].str.startswith("mean_")].min()
    faults = f"{(regions['r_hat'] >= 1.05).sum()} | {posterior.stats['diverging'].mean():.1%}"
    return f"{seconds:.1f} | {ess:.0f} | {seconds / ess:.3g} | {means:.0f} | {faults}"


@cache
def problem(model: str, evidence: str | None) -> Problem:
    options = {"regions": SIXTEEN.split(","), "until": FITS[model].get("until")}
    read = partial(load_for, data="nations-2020", evidence=evidence, **options)
    return set_up(model, read).problem


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=FITS)
    parser.add_argument("devices", nargs="*", help=f"of {', '.join(OFF)}; by default, all")
    parser.add_argument("--evidence")
    parser.add_argument("--search", type=Path, help="a file that keeps the search between calls")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print("| Off | CPU, s | ESS | Cost | Slowest mean's ESS | Unsound | Divergent |")
    print("| --- " * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        searched = options.search or Path(scratch, "peaks.npz")
        for device in options.devices or OFF:
            row = measure(options.model, device, options.evidence, searched, options.seed)
            print(f"| {device} | {row} |", flush=True)


if __name__ == "__main__":
    main()
