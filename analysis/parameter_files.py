"""One point in a model's parameters, read from and written to Vensim's `.out` form.

A point is a Dataset of parameters, by region or shared, with `mean_NAME` and `sigma_NAME` where
they are known. Dates among them are in model time, so a point that travels has its day zero.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath, parse_date
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.published.companions import read_estimates
from epiloop.data_pipeline.published.covidglobal import DAY_ZERO, read_out
from epiloop.data_pipeline.reading.decoding import read_text
from epiloop.data_pipeline.vensim.settings import OUT_HEADER, write_out
from epiloop.models.choices.catalogue import BUILT_IN, find_model
from epiloop.models.problems.problem import Problem
from epiloop.models.quantities import DATE, Constant, Parameter
from epiloop.models.record import Model, plain_name
from epiloop.models.vensim.fitting.points import read_values, write_point
from epiloop.models.vensim.fitting.record import Reading

_MEANS = "InputAve"
_DAY_ZERO = re.compile(r"epiloop\s+parameters,\s+format\s+(\d+),\s+day\s+zero\s+(\S+)", re.I)
_ROUNDING = 1e-9  # relative; a value on a bound may have gone through a logarithm and back


@dataclass(frozen=True)
class Point:
    """Parameter values from a file or a run, before they are checked against a problem."""

    values: xr.Dataset
    day_zero: pd.Timestamp | None
    origin: str
    """The file or run, for messages."""
    constants: Mapping[str, float | str] = field(default_factory=dict)
    """The constants that were changed when the values were fitted."""
    without: Mapping[str, str] = field(default_factory=dict)
    """Regions that are known to have no values, each with the reason."""

    def constants_for(self, model: Model, panel: Panel) -> dict[str, float | str]:
        """Return the changed constants, with any in model time moved to the panel's day zero."""
        if self.day_zero is None or model.timeline:
            return dict(self.constants)
        shift = (self.day_zero - model.clock(panel).day_zero).days
        dates = {row.name for row in _table(model) if row.unit == DATE}
        return {
            name: value + shift if name in dates and not isinstance(value, str) else value
            for name, value in self.constants.items()
        }

    def on(self, problem: Problem, *, partial: bool = False) -> xr.Dataset:
        """Return the values for the problem's regions, in its time and within its bounds.

        With `partial`, as for the start of a fit, regions and parameters may be absent.
        """
        values = self.values
        if "region" in values.dims:
            values = values.reindex(region=problem.regions)
        values = values.assign_coords(region=problem.regions)
        present = [p for p in problem.model.parameters if p.name in values]
        for p in present:
            if set(values[p.name].dims) - ({"region"} if not p.shared else set()):
                shape = "one value" if p.shared else "one value, or one by region"
                raise InputError(f"{self.origin}: {p.name} must have {shape}.")
            if not p.shared:
                values[p.name] = values[p.name].broadcast_like(values["region"])
        if partial:
            known = values[[p.name for p in present if not p.shared]].notnull()
            covered = known.to_dataarray().all("variable").values if known else np.zeros(0, bool)
            if not np.any(covered):
                raise InputError(f"{self.origin} has no values for this model in these regions.")
        else:
            self._check_complete(problem, values)
        for row in present:
            values[row.name] = self._checked(problem, row, values[row.name], partial)
        return values.isel(region=covered) if partial else values

    def _check_complete(self, problem: Problem, values: xr.Dataset) -> None:
        moving = any(walk.end_on_last_day for walk in problem.model.walks)
        if moving and self.day_zero != problem.clock.day_zero:
            raise InputError(
                f"{self.origin} was fitted to the days from {self.day_zero:%Y-%m-%d}, and on these "
                f"data the {problem.model.name} model starts on {problem.clock.day_zero:%Y-%m-%d}. "
                "Use `epiloop forecast` on the run, or fit these data with --init."
            )
        for row in problem.model.parameters:
            label = row.source or row.name
            if row.name not in values:
                if row.walk:  # the walk is held after the last step that is given
                    continue
                raise InputError(
                    f"{self.origin} has no value for {label}, which the {problem.model.name} model "
                    "needs. Is it from another model?"
                )
            absent = values[row.name].broadcast_like(values["region"]).isnull().values
            if names := list(problem.panel.constants["name"][absent]):
                raise InputError(
                    f"{self.origin} has no {label} for {some(names)}. "
                    "Choose the regions that it covers with --regions."
                )

    def _checked(
        self, problem: Problem, row: Parameter, given: xr.DataArray, partial: bool
    ) -> xr.DataArray:
        low, high = problem.bounds(row.name)
        if row.shared:
            low, high = low[0], high[0]
        if row.unit == DATE:
            given = given + problem.time(self.day_zero)
            if row.name in problem.inputs.bounds:  # a search range set by the data, not a limit
                if partial:
                    return given.clip(low, high)
                low, high = np.minimum(low, problem.time(problem.clock.first)), high + np.inf
        outside = (given < low - _ROUNDING * abs(low)) | (given > high + _ROUNDING * abs(high))
        for index in np.flatnonzero(outside)[:1]:
            where = "" if row.shared else f"[{problem.panel.constants['name'].iloc[index]}]"
            value, least, most = (np.ravel(x)[index] for x in (given, low, high))
            raise InputError(
                f"{self.origin}: {row.source or row.name}{where} = {value:g} is outside its "
                f"bounds, {least:g} to {most:g} ({row.unit})."
            )
        return given


def _table(model: Model) -> tuple[Parameter | Constant, ...]:
    return (*model.parameters, *model.constants)


def read_point(path: StrPath, model: Model, panel: Panel) -> Point:
    """Read a `.out` file. Names may be ours or the authors'; other regions are passed over."""
    if isinstance(model.inputs, Reading):
        return Point(read_values(path, model), None, str(path))
    known = {
        plain_name(name): row for row in _table(model) for name in (row.source, row.name) if name
    }
    exact = {row.name: row for row in _table(model)}
    rows = {_regrouped(*key, known): value for key, value in read_out(path).items()}
    index = {name: _position(panel, name) for name in {subscript for _, subscript in rows}}
    means = {plain_name(p.source_mean or p.name): p.name for p in model.parameters}
    values = xr.Dataset(coords={"region": panel.regions})
    regional: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(panel.regions), np.nan))
    constants: dict[str, float | str] = {}
    unused = set()
    for (name, subscript), value in rows.items():
        row = exact.get(name) or known.get(plain_name(name))
        if name == _MEANS:
            values.attrs.setdefault(_MEANS, {})[subscript] = value
            if parameter := means.get(plain_name(subscript or "")):
                values[f"mean_{parameter}"] = value
        elif isinstance(row, Parameter) and not row.shared:
            regional[row.name][index[subscript]] = value
        elif any(walk.has_step(name) for walk in model.walks):
            regional[name][index[subscript]] = value
        elif subscript is not None:
            unused.add(name)
        elif isinstance(row, Parameter) or name.startswith("sigma_"):
            values[row.name if row else name] = value
        elif row or plain_name(name) == "time step":
            constants[row.name if row else "time_step"] = value
        else:
            unused.add(name)
    if unused:
        message = "%s: the %s model makes no use of %s."
        logging.getLogger("epiloop").warning(message, path, model.name, ", ".join(sorted(unused)))
    values = values.assign({name: ("region", column) for name, column in regional.items()})
    return Point(values, _day_zero(Path(path), model, panel), str(path), constants)


def _regrouped(name: str, subscript: str | None, known: Container[str]) -> tuple[str, str | None]:
    """Give a name its own subscript back: `alp[Infection][Peru]` is `alp[Infection]` in Peru."""
    own, _, region = (subscript or "").partition("][")
    if plain_name(whole := f"{name}[{own}]") in known:
        return whole, region or None
    return name, subscript


def read_table_of_estimates(path: StrPath, model: Model, panel: Panel) -> Point:
    """Read the companion studies' `.tab` file, which has a row for each published region."""
    table = read_estimates(path)
    columns = {p.name: table[p.source] for p in model.level("region") if p.source in table}
    values = pd.DataFrame(columns, table.index).to_xarray()
    absent = {
        key: "it has no published estimates" for key in panel.regions if key not in table.index
    }
    return Point(values, model.day_zero(panel), str(path), without=absent)


def _position(panel: Panel, subscript: str | None) -> slice | list[int]:
    """Return the regions that a subscript means: all of them, one, or none."""
    if subscript is None:
        return slice(None)
    try:
        return [panel.regions.index(panel.find(subscript))]
    except InputError:
        return []


def _day_zero(path: Path, model: Model, panel: Panel) -> pd.Timestamp | None:
    if stated := _DAY_ZERO.search(read_text(path)):
        if stated[1] != "1":
            raise InputError(f"{path} has format {stated[1]}, and this epiloop reads format 1.")
        return parse_date(stated[2], f"{path}, day zero")
    return DAY_ZERO if model.name == "nations" else model.day_zero(panel)


def read_parameters(path: StrPath, problem: Problem) -> xr.Dataset:
    """Return a `.out` file's point for a problem, complete and within bounds."""
    return read_point(path, problem.model, problem.panel).on(problem)


def input_means(model: Model, point: xr.Dataset) -> dict[str, float]:
    """Return a point's means under the authors' names, with any others that its file had."""
    names = {f"mean_{p.name}": p.source_mean for p in model.parameters if p.source_mean}
    means = {source: float(point[name]) for name, source in names.items() if name in point}
    return point.attrs.get(_MEANS, {}) | means


def write_parameters(path: StrPath, problem: Problem, point: xr.Dataset) -> None:
    """Write a point and the changed constants, with the authors' names and at full precision."""
    if isinstance(problem.model.inputs, Reading):
        return write_point(path, problem.model, point)
    since = "" if problem.day_zero is None else f", day zero {problem.day_zero:%Y-%m-%d}"
    write_out(path, _rows(problem, point), f"{OUT_HEADER}{since}\n")


def source_names(panel: Panel) -> list[str]:
    """Return the regions as the authors write them, where that leads back to the same region."""
    keys = panel.constants.index.to_series()
    names = panel.constants.get("vensim_name", keys).fillna("")
    unclear = (names == "") | names.duplicated(keep=False) | names.isin(keys)
    return list(names.mask(unclear, keys).loc[panel.regions])


def _rows(
    problem: Problem, point: xr.Dataset
) -> Iterator[tuple[str, str | None, float, float, float]]:
    model, regions = problem.model, source_names(problem.panel)
    for p in model.level("shared"):
        yield p.source or p.name, None, p.low, float(point[p.name]), p.high
    for p in model.parameters:
        if (mean := f"mean_{p.name}") in point:
            low, high = np.log10([p.low, p.high]) if p.scale == "log10" else (p.low, p.high)
            yield _MEANS, p.source_mean or p.name, low, float(point[mean]), high
        if (sigma := f"sigma_{p.name}") in point:
            yield sigma, None, 0.0, float(point[sigma]), np.inf
    # An option, such as a disease, sets constants that the file's reader could not know.
    usual = find_model(model.name).constants if model.options and model.name in BUILT_IN else ()
    by_default = {c.name: c.value for c in usual}
    for c in model.constants:
        if c.changed or by_default.get(c.name, c.value) != c.value:
            value = problem.time(c.value)
            yield c.source or c.name, None, min(c.low, value), value, max(c.high, value)
    if model.time_step != Model.time_step:
        yield "TIME STEP", None, 0.0, model.time_step, model.period
    for p in model.level("region"):
        low, high = problem.bounds(p.name)
        for i, value in enumerate(point[p.name].sel(region=problem.regions).values):
            if np.isfinite(value):
                yield p.source or p.name, regions[i], low[i], value, high[i]
