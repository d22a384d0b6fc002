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
from epiloop.inference.sample import constants
from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Chains, Setup
from epiloop.inference.sample.nuts_sampler import Nuts, NutsKernel
from epiloop.inference.sample.tuning.adaptation import Geometry
from epiloop.inference.sample.tuning.budget import Effort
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
        sampler = Nuts(Setup(target, pool, free, Peaks.none(prior, prior.typical), 0, CHAINS))
        one, scale = np.ones(regions, int), np.tile(np.eye(size), (regions, 1, 1))
        shear = Shear.identity(constants.LAYERS, size, (regions,))
        geometry = Geometry(shear, scale, Mixture.none(size, (regions,)), one)
        effort = Effort(one, 0 * one, 5 * one, 31 * one)
        kernel = NutsKernel(1e-9 * one, one, one, effort, geometry)  # too short for a tree to turn
        sampler.draw(kernel, Chains(position, hyper), 1)
        began = time.perf_counter()
        steps = sampler.draw(kernel, Chains(position, hyper), 1)[0].stats.n_steps.mean() - 1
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
