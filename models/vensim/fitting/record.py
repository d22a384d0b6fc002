"""A project as a `Model` record and its data, with all that its reader must be told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from epiloop.data_pipeline.errors import InputError, unknown
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.vensim.settings import read_bounds, read_payoff
from epiloop.models.observations import Observation, Payoff
from epiloop.models.quantities import DATE, HIDDEN, Parameter
from epiloop.models.record import RESERVED, Inputs, Model, Source
from epiloop.models.timeline import Grid, Timeline
from epiloop.models.vensim.fitting.assembly import Assembly
from epiloop.models.vensim.fitting.code import Code, Rates
from epiloop.models.vensim.fitting.doubts import doubts, remarks
from epiloop.models.vensim.fitting.hierarchy import Pooling
from epiloop.models.vensim.fitting.lane import Kind
from epiloop.models.vensim.fitting.lockstep import Known
from epiloop.models.vensim.fitting.terms import SHARE, Terms
from epiloop.models.vensim.fitting.unknowns import (
    CoupledError,
    Element,
    Regions,
    Unknown,
    named_elements,
)
from epiloop.models.vensim.payoff import Term, add_payoff
from epiloop.models.vensim.project import Project
from epiloop.models.vensim.run import Span, method_of
from epiloop.models.vensim.translation import Translation

JUMPS = ("smooth", "exact")
MAX_PARAMETERS = 300  # of a region

_SOLVERS = {"euler": "euler", "rk2": "midpoint", "rk4": "rk4"}
_TIGHT = 0.05  # a σ below this share of the range makes a mean act as a shared value
_FLAT = 1e3  # ranges: the width of the prior on a mean that the payoff leaves free


@dataclass(eq=False, repr=False)
class Reading:
    """A record's `inputs`, which also keeps the way back to the model's own files and names."""

    project: Project
    model: Translation
    regions: Regions
    unknowns: Sequence[Unknown] = ()
    pinned: Sequence[Element] = ()
    """Those that equal bounds hold at a value, which may not be the model's own."""
    following: Mapping[Element, int] = field(default_factory=dict)
    """Parameters that are not fitted, but written with the value of another node."""
    inputs: Inputs = field(default_factory=Inputs)
    data: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __call__(self, panel: Panel, grid: Grid) -> Inputs:
        for name in set(panel.regions) - set(self.regions.names):
            raise unknown("region of the Vensim model", name, self.regions.names)
        places = [self.regions.names.index(name) for name in panel.regions]
        for name, values in self.data.items():
            if not np.array_equal(grid.series(panel, name), values[:, places], equal_nan=True):
                raise InputError(
                    f"These are not the data of {name} with which {self.project.model.name} was "
                    "read. Give other data, or another FINAL TIME, to `read_vensim`."
                )

        def picked(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: x[..., places] for name, x in arrays.items()}

        own = self.inputs
        return replace(
            own,
            steps=picked(own.steps),
            regional=picked(own.regional) | {SHARE: np.full(len(places), 1 / len(places))},
            columns={name: picked(columns) for name, columns in own.columns.items()},
            bounds={name: (low[places], high[places]) for name, (low, high) in own.bounds.items()},
        )


def rebuild(folder: Path, **arguments: Any) -> Model:
    """Return the record of the files that a run has kept."""
    return read(Project.stored(folder, **arguments))[0]


def read(project: Project) -> tuple[Model, Panel]:
    """Return a project's record and data. Without bounds and a payoff it can only be simulated."""
    if project.jumps not in JUMPS:
        raise unknown("treatment of jumps", project.jumps, JUMPS)
    if (project.voc is None) != (project.payoff is None):
        raise InputError("A fit needs both --voc FILE.voc and --payoff FILE.vpd.")
    lines = read_bounds(project.voc) if project.voc else []
    elements = read_payoff(project.payoff) if project.payoff else []
    model = project.translate()
    span, unit = Span.of(model), model.time_unit or "time"
    regions = Regions.of(model, project.across) if project.across else Regions()
    record = Model(
        name=f"{project.model.stem}.mdl",
        parameters=(),
        start=Code((("number", 0.0),), ((HIDDEN, 0),)),
        rates=Rates(Code((("number", 0.0),), ((HIDDEN, 0),)), (), (HIDDEN,), span.step),
        observed=(),
        inputs=(reading := Reading(project, model, regions)),
        time_step=span.step,
        timeline=Timeline(unit, span.step, span.start, span.time(span.steps)),
        no_forecast='To run a Vensim model further, simulate its run with --set "FINAL TIME=…".',
        totals=(),
        source=Source("vensim", *project.copy(model.sheets.places)),
    )
    if lines:
        held = replace(project, params=()).changes()
        named = named_elements(model, lines, held)
        reading.pinned = [x for x in named if x.low == x.high]
        if not (free := [x for x in named if x.low < x.high]):
            raise InputError(f"{project.voc} leaves no parameter free.")
        record = _fittable(
            record, reading, free, add_payoff(model, elements, project.policy_payoff)
        )
    assert record.timeline is not None
    times = record.timeline.saved(span.start, record.timeline.end or 0.0, span.step).to_numpy()
    series = {name: values.T for name, values in reading.data.items()}
    regions = reading.regions
    return record, Panel.on_times(
        times, series, unit=unit, regions=list(regions.names), name=record.name
    )


def _fittable(record: Model, reading: Reading, free: list[Element], payoff: list[Term]) -> Model:
    project, warnings = reading.project, []
    asked = method_of(reading.model, project.solver)
    if (method := asked.removesuffix("-auto")) != asked:
        warnings.append(
            f"The model asks for {asked}, but was fitted by {method} with a fixed TIME STEP. Check "
            "that a shorter one gives the same."
        )
    roots = np.array(
        [x for term in payoff for x in (term.node, term.value, term.weight, term.datum)]
    )
    known, smooth = Known(reading.model, free, roots, method), project.jumps == "smooth"
    try:
        terms = Terms(known, payoff, reading.regions, smooth)
    except CoupledError as reason:
        warnings.append(
            f"The elements of {reading.regions.range} cannot be run apart, since {reason}. So the "
            "model runs as one region, with a parameter for each element, and nothing is pooled."
        )
        reading.regions = Regions()
        terms = Terms(known, payoff, reading.regions, smooth)
    if terms.without_gradient and terms.smoothed:  # a sampler that needs no gradient is used anyway
        terms = Terms(known, payoff, reading.regions, smooth=False)
    reading.unknowns = [x for x in terms.unknowns if x not in terms.idle]
    reading.following = terms.following
    if not reading.unknowns or len(reading.unknowns) > MAX_PARAMETERS:
        raise InputError(
            f"The payoff depends on {len(reading.unknowns)} of the parameters in {project.voc}, "
            f"and a fit takes from 1 to {MAX_PARAMETERS} a region. See --across."
        )
    warnings += doubts(terms)
    notes = list(remarks(terms, project.policy_payoff))
    last = terms.last_step()
    record = _assembled(record, reading, terms, last + 1, method == "euler")
    own = [
        x
        for x in reading.unknowns
        if not x.shared and np.ptp([x.column("low"), x.column("high")], axis=1).any()
    ]
    bounds = {_name(x.name): (x.column("low"), x.column("high")) for x in own}
    reading.inputs = replace(
        reading.inputs, bounds=bounds, notes={"": " ".join(notes)} if notes else {}
    )
    assert record.timeline is not None
    return replace(
        record,
        parameters=tuple(
            _parameter(x, terms.pooled.get(x.name), reading.regions) for x in reading.unknowns
        ),
        timeline=replace(record.timeline, end=known.span.time(last)),
        solver=_SOLVERS[method],
        warnings=tuple(warnings),
        rough=bool(terms.smoothed or terms.without_gradient),
        without_gradient=tuple(_name(x.name) for x in terms.without_gradient),
    )


def _name(name: str) -> str:
    return name.capitalize() if name in RESERVED else name


def _parameter(own: Unknown, prior: Pooling | None, regions: Regions) -> Parameter:
    first, low, high = (
        own.elements[0],
        float(own.column("low").min()),
        float(own.column("high").max()),
    )
    subscripts = (
        regions.range if x == regions.names[0] and regions.range else x for x in first.subscripts
    )
    source = first._replace(subscripts=tuple(subscripts)).label
    unit = (
        first.variable.units.capitalize() if first.variable.units == DATE else first.variable.units
    )
    row = Parameter(_name(own.name), unit, low, high, own.typical, source=source, shared=own.shared)
    if prior is None:
        return row
    width = float(np.log10(high / low)) if prior.scale == "log10" else high - low
    tight = prior.sigma < _TIGHT * width
    return replace(row, scale=prior.scale, sigma=prior.sigma, tight=tight, mean_sd=_FLAT * width)


def _assembled(record: Model, reading: Reading, terms: Terms, steps: int, euler: bool) -> Model:
    lane, parts = terms.lane, terms.parts
    for place, entry in enumerate(lane.entries):
        if entry.op == "parameter":
            lane.entries[place] = entry._replace(value=_name(entry.value))
    always = [part.entry for part in parts if not part.fitted]
    counted = [
        x for part in parts if part.fitted for x in (part.entry, part.fitted.mean, part.weight)
    ]
    assembly = Assembly(lane, always, counted, steps)
    observed, payoffs, columns = [], [], {}
    penalties, data = dict[str, int](), dict[str, np.ndarray]()
    for part in parts:
        element, when, sign = part.term.element, part.term.when, lane.sign(part.entry)
        if fitted := part.fitted:
            kind, name = element.kind * bool(part.term.datum), _distinct(_name(fitted.name), data)
            errors, also, columns[name] = assembly.term(
                part.entry, fitted, kind, element.logarithmic
            )
            weight: str | float = 1.0
            if kind and lane.varies(part.weight):
                weight = assembly.recorded(part.weight)
                also = tuple(dict.fromkeys((*also, weight)))
            elif kind:
                weight = assembly.steady(part.weight)
            mean = assembly.recorded(
                fitted.mean,
                _name(lane.names.get(fitted.mean, "")) * (lane[fitted.mean].op != "parameter"),
            )
            observed.append(Observation(name, mean, weight, errors, also=also))
            data[name] = np.broadcast_to(fitted.values[:steps], (steps, lane.regions))
        elif (
            sign < 0
            and when != "always"
            and (when == "end" or lane[part.entry].kind == Kind.STEADY)
        ):
            penalties[_distinct(part.name, penalties)] = lane.make(
                "subtract", lane.known(0), part.entry
            )
        else:
            name = _distinct(f"{part.name} × its weight", assembly.variables)
            payoffs.append(Payoff(assembly.recorded(part.entry, name), 1.0, when, sign < 0))  # type: ignore[arg-type]
    (start, rates), penalty = assembly.dynamics(euler), assembly.code(penalties)
    derive = assembly.code(assembly.derived, derive=False)
    reading.inputs, reading.data = (
        Inputs(steps=assembly.series, regional=assembly.regional, columns=columns),
        data,
    )
    return replace(
        record, derive=derive, start=start, rates=rates, penalty=penalty,
        observed=tuple(observed), payoffs=tuple(payoffs),
    )  # fmt: skip


def _distinct(name: str, taken: Mapping[str, Any]) -> str:
    return next(
        x
        for k in range(1, len(taken) + 2)
        if (x := name if k == 1 else f"{name} ({k})") not in taken
    )
