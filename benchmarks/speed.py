"""Time compilation, one forward run and one gradient of the 91-country model, on one core.

Run as `python benchmarks/speed.py`. Each row is measured in a fresh process with no compilation
cache. The baseline is the same equations in a default `diffeqsolve` under `vmap`.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

ROWS = ("native float64", "native float32", "xla float64", "baseline float64")
REPEATS = 7


def timed(function: Callable[[], Any]) -> tuple[float, float]:
    """Return the seconds of a first call, and the milliseconds of the fastest later one."""
    seconds = []
    for _ in range(1 + REPEATS):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return seconds[0], 1000 * min(seconds[1:])


def baseline(target: Any, values: Any) -> tuple[Callable[[], Any], Callable[[], Any]]:
    import diffrax
    import jax
    import jax.numpy as jnp

    from epiloop.models.problems.solve import Solution
    from epiloop.models.quantities import Values

    jax.config.update("jax_enable_x64", True)
    density, dynamics = target.density, target.density.dynamics
    days = target.arrays.first_time[0] + jnp.arange(dynamics.days)

    def one_country(x: Any, arrays: Any) -> Any:
        v = Values(dynamics.built_in() | arrays.regional | dict(zip(target.names, x, strict=True)))
        v |= dynamics.derive(v)

        def at(t: Any, stocks: Any) -> Values:
            series = {**arrays.drivers, **arrays.steps}
            return Values(
                v | stocks | {k: jnp.interp(t, days, y) for k, y in series.items()}, time=t
            )

        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, stocks, _: dynamics.rates(at(t, stocks))[0]),
            diffrax.Euler(),
            days[0],
            days[-1],
            dynamics.time_step,
            jax.tree.map(jnp.asarray, dynamics.start(v)),
            saveat=diffrax.SaveAt(ts=days),
        ).ys
        daily = dynamics.rates(at(days, path))[1]
        return density.total(
            Solution(daily, at(days[-1], {k: y[-1] for k, y in path.items()})), arrays
        )

    def total(x: Any) -> Any:
        return jax.vmap(one_country, (0, -1))(x, target.arrays).sum()

    forward, gradient = jax.jit(total), jax.jit(jax.grad(total))
    return lambda: forward(values).block_until_ready(), lambda: gradient(values).block_until_ready()


def measure(row: str) -> None:
    import jax
    import numpy as np

    import epiloop
    from epiloop.analysis.parameter_files import read_parameters
    from epiloop.inference.target import Block, Target
    from epiloop.models.backends.batching import blocks
    from epiloop.models.backends.xla import XlaKernels
    from epiloop.models.nations import MODEL
    from epiloop.models.problems.problem import Problem
    from epiloop.models.simulation import by_region

    executor, precision = row.split()
    problem = Problem(MODEL, epiloop.load("nations-2020"))
    target, point = Target(problem), read_parameters(problem.panel.published, problem)
    values = np.stack([by_region(point[name], problem) for name in target.names], axis=1)
    began = time.perf_counter()
    if executor == "baseline":
        forward, gradient = baseline(target, values)
    else:
        if executor == "xla":
            example = jax.tree.map(lambda x: x[..., : target.width], target.arrays)
            target.kernels = XlaKernels(target.density, target.names, example)
        parts = [
            (Block(target, x, np.dtype(precision)), values[x])
            for x in blocks(len(values), target.width)
        ]

        def forward() -> Any:
            return [block.score(x) for block, x in parts]

        def gradient() -> Any:
            return [block.gradient(x) for block, x in parts]

    tracing = time.perf_counter() - began
    (first, run), (second, slope) = timed(forward), timed(gradient)
    print(
        f"| {row} | {tracing + first + second:.1f} | {run:.1f} | {slope:.1f} | {slope / run:.1f} |"
    )


def main() -> None:
    if len(sys.argv) > 1:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        return measure(sys.argv[1])
    print("| Executor | Compilation (s) | Forward (ms) | Gradient (ms) | Ratio |")
    print("| --- | --- | --- | --- | --- |", flush=True)
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for row in ROWS:
        subprocess.run([sys.executable, __file__, row], env=environment, check=True)


if __name__ == "__main__":
    main()
