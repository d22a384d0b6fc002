"""Scenarios on observed vaccinations: more or fewer, sooner or later, and a campaign on top.

They change the doses that a model is given, so a run keeps the equations that it was fitted with.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from epiloop.data_pipeline.panel import Panel
from epiloop.models.nations.vaccination import CONSTANTS, planned_rate
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import NEVER, Constant, Values
from epiloop.models.record import Frame, Inputs, Model

MULTIPLIER = Constant("vaccination_multiplier", "ratio", 1.0, high=100)
LEAD = Constant("vaccination_lead", "days", 0.0, low=-1000, high=1000)
LEVERS = (MULTIPLIER, LEAD)
"""What a scenario can set, besides the constants of a model that takes vaccinations."""
OF_THE_CAMPAIGN = ("vaccination_priority", "vaccine_refusers")
"""Constants that observed doses obey too. With a campaign, a change to them waits for it."""
_DOSES = "observed_vaccinations"


def with_levers(model: Model) -> Model:
    """Return the record in which a scenario's names are looked up."""
    names = {row.name for row in model.constants}
    if not names >= {row.name for row in CONSTANTS}:
        return model
    return replace(model, constants=(*model.constants, *(x for x in LEVERS if x.name not in names)))


def vaccinated(problem: Problem) -> np.ndarray:
    """Return whether each region has vaccinations that the model takes, its own or borrowed."""
    if _DOSES not in problem.inputs.steps:
        return np.zeros(len(problem.regions), bool)
    return problem.inputs.steps[_DOSES].max(axis=0) > 0


@dataclass(frozen=True, eq=False)
class _WithDoses:
    """A model's `inputs`, with other doses by date and region."""

    inputs: Callable[[Panel, Frame], Inputs]
    doses: pd.DataFrame

    def __call__(self, panel: Panel, frame: Frame) -> Inputs:
        found, doses = self.inputs(panel, frame), self.doses.loc[frame.dates, panel.regions]
        regional = dict(found.regional)
        if "first_vaccination" in regional:
            begun = doses.gt(0)
            regional["first_vaccination"] = np.where(begun.any(), frame.days(begun.idxmax()), NEVER)
        return replace(found, steps={**found.steps, _DOSES: doses.to_numpy()}, regional=regional)


def with_doses(
    problem: Problem, values: Mapping[str, np.ndarray], adding: np.ndarray
) -> tuple[Model, dict[str, np.ndarray]]:
    """Return the model with a scenario's doses as if observed, and the values that this undoes.

    `values` are the scenario's constants by day and region. In the regions that are `adding`, its
    campaign becomes doses, so the model must not run it too.
    """
    v = Values({**problem.constants, **{x.name: x.value for x in LEVERS}, **values})
    doses = v[MULTIPLIER.name] * _observed(problem, np.atleast_2d(v[LEAD.name])[0])
    undone = {}
    if adding.any():
        doses = np.where(adding, _with_campaign(problem, doses, v), doses)
        undone["vaccine_start"] = np.where(adding, NEVER, v.vaccine_start)
        if "vaccine_refusers" in values:  # they refuse the campaign, and hold up no other dose
            fewest = np.minimum(v.vaccine_refusers, problem.constants["vaccine_refusers"])
            undone["vaccine_refusers"] = np.where(adding, fewest, v.vaccine_refusers)
    table = pd.DataFrame(doses, problem.dates, problem.regions)
    return replace(problem.model, inputs=_WithDoses(problem.model.inputs, table)), undone


def _observed(problem: Problem, lead: np.ndarray) -> np.ndarray:
    """Return the doses by day and region, each `lead` days sooner than it was given."""
    lead = np.broadcast_to(lead, len(problem.regions))
    if not lead.any():
        return problem.inputs.steps[_DOSES]
    later = problem.dates[-1] + pd.Timedelta(days=np.ceil(lead.max().clip(min=0)))
    doses, days = replace(problem, until=later).inputs.steps[_DOSES], np.arange(len(problem.dates))
    moved = [
        np.interp(days + ahead, np.arange(len(own)), own, left=0)
        for ahead, own in zip(lead, doses.T, strict=True)
    ]
    return np.array(moved).T


def _with_campaign(problem: Problem, doses: np.ndarray, v: Values) -> np.ndarray:
    """Add the campaign's doses to these, until all who are willing have had one."""
    time = problem.frame.days(problem.dates)[:, None]
    with jax.enable_x64(True):
        planned = np.asarray(planned_rate(Values(v, time=time)))
    planned = np.where(time >= v.vaccine_start, planned, 0.0)
    willing, pace = (
        np.broadcast_to(x, doses.shape)
        for x in (v.population * (1 - v.vaccine_refusers), v.min_vaccination_time)
    )
    both, done = np.empty_like(doses), 0.0
    for day, usual in enumerate(doses):
        room = (willing[day] - done) / pace[day] - usual
        both[day] = usual + np.minimum(planned[day], room).clip(min=0)
        done = done + both[day]
    return both
