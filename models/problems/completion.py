"""Complete a record for its data: drop what they cannot inform, and lay its walks' knots."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import Panel
from epiloop.models.quantities import Constant, Parameter
from epiloop.models.record import Clock, Model
from epiloop.models.walks import Knots, Walk


def reporting(panel: Panel, name: str) -> np.ndarray:
    """Return whether each region has any datum of a series."""
    if name not in panel.series:
        return np.zeros(len(panel.regions), bool)
    return ~np.isnan(panel.values(name)).all(axis=0)


def holding(model: Model, held: Sequence[Parameter]) -> Model:
    """Return the model with these parameters as constants, at their typical values."""
    fixed = (Constant(p.name, p.unit, p.typical, p.source, p.low, p.high) for p in held)
    kept = tuple(p for p in model.parameters if p not in held)
    return replace(model, parameters=kept, constants=(*model.constants, *fixed))


def without_absent(model: Model, panel: Panel) -> Model:
    """Return the model less the optional series that no region has, and all that goes with them.

    This is decided once, so that a fit's record stays the same on a few of its regions or days.
    """
    evidence = getattr(panel, "evidence", None)
    kinds = set() if evidence is None else set(evidence["kind"])

    def absent(wanted: str | tuple[str, ...]) -> bool:
        names = wanted.split() if isinstance(wanted, str) else wanted
        return not all(name in kinds or reporting(panel, name).any() for name in names)

    conditional = any(row.only_with for table in (model.parameters, model.walks) for row in table)
    optional = any(o.optional for o in model.observed)
    if model.completed or not (conditional or optional or model.for_data):
        return model
    model = model.for_data(model, panel) if model.for_data else model
    observed = [o for o in model.observed if not o.optional or reporting(panel, o.series).any()]
    return replace(
        holding(model, [p for p in model.parameters if absent(p.only_with)]),
        observed=tuple(observed) or model.observed,
        walks=tuple(replace(w, step=0.0) if absent(w.only_with) else w for w in model.walks),
        completed=True,
    )


def lay(walk: Walk, model: Model, clock: Clock, known: Mapping[str, np.ndarray]) -> Knots:
    """Return a walk's knots. `known` holds the constants and regional inputs."""
    estimated = {p.name: p.typical for p in model.parameters}
    if not isinstance(walk.step, str):
        typical, fixed = float(walk.step), True
    elif walk.step in known:
        typical, fixed = float(known[walk.step].max()), np.ptp(known[walk.step]) == 0
    elif (usual := walk.typical or estimated.get(walk.step)) is not None:
        typical, fixed = usual, False
    else:
        raise InputError(
            f"The step of the walk {walk.name}, {walk.step}, is no parameter or constant of the "
            f"{model.name} model. If it is a derived value, give the walk a `typical` size."
        )
    if typical == 0:
        return Knots(walk)
    if walk.since and walk.since not in known:
        raise InputError(f"The walk {walk.name} starts at {walk.since}, which is no known input.")
    first_time, last_time = ((day - clock.day_zero).days for day in (clock.first, clock.last))
    since = np.clip(known[walk.since].min() if walk.since else first_time, first_time, last_time)
    dates = walk.knot_dates(clock.day_zero + pd.Timedelta(days=np.floor(since)), clock.last)
    steps = tuple(map(walk.step_name, dates[1:]))
    if walk.common and not fixed:
        raise InputError(f"The walk {walk.name} has a common part, so its step must be one number.")
    plain = not steps or bool(fixed and (walk.tails is None or walk.common))
    first_knot = float((dates[0] - clock.day_zero).days)
    return Knots(walk, steps, first_knot, float(first_time), typical, plain)


def with_knots(model: Model, walks: tuple[Knots, ...]) -> Model:
    """Return the model with a parameter for each step that is not set, in place of any it had."""
    constants = {row.name for row in model.constants}
    steps = (p for knots in walks for p in knots.parameters() if p.name not in constants)
    return replace(model, parameters=(*(p for p in model.parameters if not p.walk), *steps))
