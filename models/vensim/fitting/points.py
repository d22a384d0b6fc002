"""A point in a translated model's parameters, to and from the model's own names."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.vensim.settings import OUT_HEADER, read_changes, write_out
from epiloop.data_pipeline.vensim.syntax import Numbers
from epiloop.models.record import Model
from epiloop.models.vensim.fitting.record import Reading
from epiloop.models.vensim.fitting.unknowns import Element
from epiloop.models.vensim.project import as_paths
from epiloop.models.vensim.results import run_table
from epiloop.models.vensim.run import method_of


def _reading(record: Model) -> Reading:
    assert isinstance(record.inputs, Reading)
    return record.inputs


def element_values(record: Model, point: xr.Dataset) -> Iterator[tuple[Element, float]]:
    """Yield each element of the `.voc` file that has a value at a point, or is held at one."""
    reading = _reading(record)
    yield from ((element, element.value) for element in reading.pinned)
    for unknown in reading.unknowns:
        row = record.quantity(unknown.name)
        given = point.get(row.name, xr.DataArray(getattr(row, "value", np.nan)))
        if "region" in given.dims:
            given = given.reindex(region=list(reading.regions.names))
        values = np.broadcast_to(given, len(unknown.elements)).tolist()
        yield from (x for x in zip(unknown.elements, values, strict=True) if np.isfinite(x[1]))


def write_point(path: StrPath, record: Model, point: xr.Dataset) -> None:
    """Write a `.out` file for Vensim: the values that were set, and then those that were fitted."""
    reading, values = _reading(record), dict(element_values(record, point))
    graph = reading.model.graph
    graph.assign(np.array([x.node for x in values], int), list(values.values()))
    values |= {
        x: float(np.clip(graph.initial(node), x.low, x.high))
        for x, node in reading.following.items()
    }
    changes = [
        f"{name}{'' if text[0] == '(' else ' = '}{text}\n"
        for name, text in reading.project.set.items()
    ]
    rows = ((x.label, None, x.low, value, x.high) for x, value in values.items())
    write_out(path, rows, "".join([f"{OUT_HEADER}\n", *changes]))


def read_values(path: StrPath, record: Model) -> xr.Dataset:
    """Return the parameters' values in a `.cin` or `.out` file, with NaN where it has none."""
    reading, found = _reading(record), dict[int, float]()
    for name, value, origin in read_changes(Path(path)):
        if isinstance(value, float | Numbers):
            variable, cells = reading.model.constants(name, origin)
            numbers = np.resize(value.values if isinstance(value, Numbers) else value, len(cells))
            found |= zip(variable.ids.ravel()[cells].tolist(), numbers.tolist(), strict=True)
    point = xr.Dataset(coords={"region": list(reading.regions.names)})
    for unknown in reading.unknowns:
        if not np.isnan(values := [found.get(x.node, np.nan) for x in unknown.elements]).all():
            point[record.quantity(unknown.name).name] = (
                values[0] if unknown.shared else ("region", values)
            )
    return point


def run_by_region(
    record: Model, files: Sequence[StrPath], values: Mapping[str, Any], solver: str | None
) -> xr.Dataset:
    """Return all a model's variables by region and time, after further files and then values."""
    reading = _reading(record)
    project, regions = reading.project, reading.regions
    changes = {name: str(value) for name, value in values.items()}
    changes = {k: x for k, x in project.set.items() if k not in changes} | changes
    model = replace(project, params=project.params + as_paths(files), set=changes).translate()
    table = run_table(model, method_of(model, solver or project.solver))
    columns, found = iter(table.to_numpy().T[1:]), dict[str, np.ndarray]()
    for variable in (x for x in model.variables.values() if not x.is_lookup):
        for subscripts in variable.elements(np.flatnonzero(variable.ids)):
            name, region = regions.split(variable, subscripts)
            if (name := name.capitalize() if name == "region" else name) not in found:
                found[name] = np.full((len(regions.names), len(table)), np.nan)
            found[name][slice(None) if region is None else region] = next(columns)
    coords = {"region": list(regions.names), "time": table["Time"].to_numpy()}
    return xr.Dataset({name: (("region", "time"), x) for name, x in found.items()}, coords)
