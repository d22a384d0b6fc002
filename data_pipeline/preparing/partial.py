"""Add to a panel how complete its counts are, and how many of its cases were imported."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.reading.sources import Source
from epiloop.data_pipeline.schema import IMPORTED


def _of_counts_used(sources: Sequence[Source], name: str, counted: str) -> pd.Series:
    """What a file says of its counts does not hold on the days that an earlier file has."""
    parts, taken = [], pd.MultiIndex.from_arrays([[], []])
    for source in sources:
        if source.partial is not None and name in source.partial:
            parts.append(source.partial[name].mask(source.partial.index.isin(taken)))
        if source.series is not None:
            counts = source.series.filter([counted, f"total_{counted}"])
            taken = taken.append(counts.dropna(how="all").index)
    return pd.concat(parts).groupby(["region", "date"]).first()


def with_partial(panel: Panel, sources: Sequence[Source]) -> Panel:
    """Return the panel with its sources' `PARTIAL_SERIES`, on every day of each count's period."""
    names = dict.fromkeys(name for s in sources if s.partial is not None for name in s.partial)
    days, found = np.arange(len(panel.dates)), {}
    for name in map(str, names):
        counted = "cases" if name == IMPORTED else name.partition("_")[0]
        if counted not in panel.series:
            continue
        column = _of_counts_used(sources, name, counted)
        given = column.unstack("date").reindex(index=panel.regions, columns=panel.dates).to_numpy()
        if np.isnan(given).all():
            continue
        lengths = panel.reports(counted)["days"].to_numpy()
        if name == IMPORTED:  # days that were reported as one share their imports evenly
            total = np.pad(np.nancumsum(given, axis=1), [(0, 0), (1, 0)])
            before = np.take_along_axis(total, (days + 1 - lengths).clip(min=0), axis=1)
            given = (total[:, 1:] - before) / np.maximum(lengths, 1)
        ends = pd.DataFrame(np.where(lengths > 0, days, np.nan)).bfill(axis=1).fillna(0)
        values = np.take_along_axis(given, ends.to_numpy(int), axis=1)
        values = np.where(
            panel.series[counted].transpose("region", "date").isnull(), np.nan, values
        )
        if np.isfinite(values).any():
            found[name] = (("region", "date"), values.round(6))
    return replace(panel, series=panel.series.assign(found))
