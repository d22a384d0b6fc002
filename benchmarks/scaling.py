"""How the time of a NUTS sweep and the memory of a fit grow with regions and days.

Run as `python benchmarks/scaling.py`. The data are the demo world's, repeated. Every tree is made
to take 31 steps, so that a sweep is the same work for each region. Each row is a fresh process.
"""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd

from epiloop import Panel
from epiloop.analysis.synthetic.demo import demo_world
from epiloop.inference.optimise.schur import Free
from epiloop.inference.optimise.search import Peaks
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Chains, Setup
from epiloop.inference.sample.nuts_sampler import Nuts, NutsState, layers
from epiloop.inference.sample.tuning.warmup import Tuning
from epiloop.inference.target import Target
from epiloop.inference.workers import workers
from epiloop.models.nations import MODEL
from epiloop.models.priors.prior import Hyper, to_level
from epiloop.models.problems.problem import Problem

SIZES = ((9, 400), (91, 400), (910, 400), (91, 4000))
CHAINS = 4


def repeated(panel: Panel, regions: np.ndarray, days: int) -> Panel:
    names = pd.Index([f"R{index}" for index in range(len(regions))], name="region")
    lead = len(Problem(MODEL, panel).dates) - len(panel.dates)
    dates = pd.date_range(panel.dates[0], periods=days - lead, name="date")
    series = panel.series.isel(region=regions, date=np.arange(len(dates)) % len(panel.dates))
    return Panel(
        series.assign_coords(region=names, date=dates),
        panel.constants.iloc[regions].set_axis(names),
    )


def measure(regions: int, days: int) -> None:
    world, source = demo_world(), np.arange(regions) % 8
    target = Target(Problem(MODEL, repeated(world.panel, source, days)))
    prior, size = target.prior, len(target.prior.regional)
    levels = np.stack([to_level(p, world.parameters[p.name].to_numpy()) for p in prior.regional], 1)
    position = np.tile(prior.box.position(levels[source]), (CHAINS, 1, 1))
    hyper = Hyper(*(np.tile(x, (CHAINS, 1)) for x in prior.typical))
    free = Free(np.zeros(len(prior.shared), bool), prior.pooled & ~prior.tight)
    with workers() as pool:
        setup = Setup(target, pool, free, Peaks.none(prior, prior.typical), 0, CHAINS, 1)
        tuning = Tuning.first(setup, 1e-9, 1)  # steps too short for any tree to turn
        shear = Shear.identity(layers(setup), size, (regions,))
        scale, sampler = np.tile(np.eye(size), (regions, 1, 1)), Nuts(setup, max_depth=5)
        state = NutsState(Chains(position, hyper, 1), tuning, scale, shear)
        sampler.step(state, [], 1)
        began = time.perf_counter()
        steps = sampler.step(state, [], 1)[1][0].stats.n_steps.mean() - 1
    seconds = time.perf_counter() - began
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    each = 1e6 * seconds / (regions * days)
    print(f"| {regions} | {days} | {steps:.0f} | {seconds:.2f} | {each:.1f} | {memory:.0f} |")


def main() -> None:
    if len(sys.argv) > 1:
        return measure(*map(int, sys.argv[1:]))
    print("| Regions | Days | Steps a tree | Sweep (s) | µs a region-day | Peak memory (MB) |")
    print("| --- | --- | --- | --- | --- | --- |", flush=True)
    for size in SIZES:
        subprocess.run([sys.executable, __file__, *map(str, size)], check=True)


if __name__ == "__main__":
    main()
