"""Time what a user waits for: `--help`, and the simulator's redraws.

    python benchmarks/interactive.py [RUN]

Without a run folder it uses the 91 published countries, repeating their one point as 400 draws:
the work does not depend on the draws' values. A redraw is timed on the server, from a control's
change to the page's new data.
"""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import count

from bokeh.document import Document

import epiloop
from epiloop._points import problem_at
from epiloop.analysis.explore.page import Page
from epiloop.analysis.explore.simulator import Simulator
from epiloop.inference.posterior import TOTALS, Posterior
from epiloop.models.problem import Problem

REPEATS = 5


def processor_time() -> float:
    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return sum(usage.ru_utime + usage.ru_stime for usage in map(resource.getrusage, whose))


def show(label: str, work: Callable[[], object], aim: str = "", repeats: int = REPEATS) -> None:
    times = []
    for _ in range(repeats):
        wall, processor = time.perf_counter(), processor_time()
        work()
        times.append((time.perf_counter() - wall, processor_time() - processor))
    wall, processor = map(statistics.median, zip(*times, strict=True))
    print(f"{label:<44}{wall:>8.2f}{processor:>8.2f}{aim:>8}", flush=True)


def published() -> tuple[Problem, Posterior]:
    problem, point = problem_at("nations-2020", "published")
    run = epiloop.simulate(problem.panel, point)
    point = point.assign(run[list(TOTALS)].isel(date=-1, drop=True))
    return problem, Posterior(point.expand_dims(chain=4, draw=100), {}, point)


def main() -> None:
    print(f"{'seconds, median':<44}{'wall':>8}{'CPU':>8}{'aim':>8}")
    command = [sys.executable, "-m", "epiloop", "--help"]
    show("epiloop --help", lambda: subprocess.run(command, capture_output=True, check=True), "0.5")

    run = epiloop.open_run(sys.argv[1]) if sys.argv[1:] else None
    problem, posterior = (run.problem(), run.posterior) if run else published()
    simulator = Simulator(problem, posterior)
    page, moves = Page(simulator, Document()), count(1)

    def move() -> None:
        page.positions[simulator.levers.factors[0]] = 1 - 0.01 * next(moves)
        page.redraw()

    show(f"redraw the total of {len(problem.regions)} regions", move, "2")
    page.region.value = str(min(1, len(page.regions) - 1))
    show("redraw one region", move, "0.5")


if __name__ == "__main__":
    main()
