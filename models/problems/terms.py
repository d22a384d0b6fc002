"""Reports and evidence as terms of the log-likelihood, each with the days that it covers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from epiloop.data_pipeline.evidence.antibodies import fading_share
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.schema import EVIDENCE_NUMBERS, fittable, no_evidence
from epiloop.models.observations import Level, Observation, Total

_DAY = pd.Timedelta(days=1)


class Sums(NamedTuple):
    """Which days add up to which terms, as (entry, region) arrays in the order of the terms.

    All regions have the same `day` and `term` in an entry, and `counted` marks those for which it
    holds, so that lanes can be added as vectors. The last entry is of a spare term, and for none.
    """

    day: Any
    term: Any
    counted: Any

    @classmethod
    def between(
        cls, day: np.ndarray, term: np.ndarray, region: np.ndarray, shape: tuple[int, ...]
    ) -> "Sums":
        """Return the sums for a list of a region's days and their terms, among (term, region)."""
        days = day.max(initial=0) + 1
        pairs, entry = np.unique(np.append(term * days + day, shape[0] * days), return_inverse=True)
        counted = np.zeros((len(pairs), shape[1]))
        counted[entry[:-1], region] = 1
        terms, days = (np.broadcast_to(x[:, None], counted.shape) for x in np.divmod(pairs, days))
        return cls(days, terms, counted)

    def of(self, daily: np.ndarray, terms: int) -> np.ndarray:
        """Return the (term, lane) sums of a (day, lane) array."""
        present, first = np.unique(self.term[:, 0], return_index=True)
        sums = np.zeros((terms + 1, daily.shape[1]))
        sums[present] = np.add.reduceat(np.where(self.counted, daily[self.day[:, 0]], 0), first)
        return sums[:terms]

    def traced(self, daily: Array, terms: int) -> Array:
        """Return what `of` does, in JAX."""
        day, term = (jnp.asarray(x)[:, 0].astype(jnp.int32) for x in self[:2])
        entries = jnp.where(self.counted > 0, daily[day], 0.0)
        return jax.ops.segment_sum(entries, term, terms + 1, indices_are_sorted=True)[:terms]


class Periods:
    """The days that reports cover. `lengths` is (day, lane): how many, on the last of them."""

    def __init__(self, lengths: np.ndarray) -> None:
        size, day = len(lengths), np.arange(len(lengths))[:, None]
        ahead = np.minimum.accumulate(np.where(lengths > 0, day, size)[::-1])[::-1]
        self.covered = ahead - day < np.take_along_axis(lengths, ahead.clip(max=size - 1), axis=0)
        self.covered &= ahead < size
        self.last = np.where(self.covered, ahead, 0)  # of each day's report

    def totals(self, daily: np.ndarray) -> np.ndarray:
        """Return each period's total on its last day, and 0 on other days."""
        cells = self.last * self.last.shape[1] + np.arange(self.last.shape[1])
        values = np.where(self.covered, daily, 0.0).ravel()
        return np.bincount(cells.ravel(), values, cells.size).reshape(cells.shape)

    def on_days(self, values: np.ndarray) -> np.ndarray:
        """Give each day the value on its period's last day, or NaN if it is in none."""
        return np.where(self.covered, np.take_along_axis(values, self.last, axis=0), np.nan)


class Terms(NamedTuple):
    """One observation's terms. Arrays are (term, region)."""

    value: np.ndarray  # what was observed, and NaN where nothing is fitted
    data: dict[str, np.ndarray]  # as the likelihood wants them
    sums: Sums | None = None  # None if each term is the day with its number

    def take(self, region: np.ndarray) -> "Terms":
        """Return the terms of these regions, which may repeat."""
        sums = self.sums and Sums(*(x[:, region] for x in self.sums))
        return Terms(self.value[:, region], {k: x[:, region] for k, x in self.data.items()}, sums)

    def of(self, daily: np.ndarray) -> np.ndarray:
        """Return a (day, lane) array by term."""
        return self.sums.of(daily, len(self.value)) if self.sums else daily


def _summed(value: np.ndarray, data: dict[str, np.ndarray], sums: Sums) -> Terms:
    days = sums.of(np.ones((sums.day.max() + 1, value.shape[1])), len(value))
    return Terms(value, data | {"days": np.maximum(days, 1), "unused": 1.0 * (days == 0)}, sums)


def whole_periods(counts: np.ndarray, lengths: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Spread each count over its days, if all are `allowed`. Else NaN."""
    if lengths.max() <= 1:
        return np.where(allowed, counts, np.nan)
    periods = Periods(lengths)
    whole = periods.totals(allowed) == lengths
    return periods.on_days(np.where(whole, counts / lengths.clip(min=1), np.nan))


def report_terms(
    observation: Observation,
    counts: np.ndarray,
    lengths: np.ndarray,
    columns: Mapping[str, np.ndarray] | None = None,
    kept: np.ndarray | None = None,
) -> Terms:
    """Return the terms of a series, from `Problem.counts`, `Problem.periods` and `Inputs.columns`.

    If only some days are `kept`, a likelihood that takes each day by itself has no other terms.
    """
    likelihood, own = observation.errors, observation.errors.terms(len(counts))
    if own is None and likelihood.pointwise and kept is not None and not kept.all():
        own = np.where(kept, np.cumsum(kept) - 1, -1)
    if own is None and lengths.max() <= 1:
        return Terms(counts, likelihood.prepare(counts, np.isfinite(counts)) | dict(columns or {}))
    own = np.arange(len(counts)) if own is None else own
    size, periods = own.max() + 1, Periods(lengths)
    day, region = np.nonzero(periods.covered & (own[periods.last] >= 0))
    sums = Sums.between(day, own[periods.last[day, region]], region, (size, counts.shape[1]))
    # Whole counts must be whole again after being spread and added up.
    value = sums.of(counts, size).round(6) if lengths.max() > 1 else sums.of(counts, size)
    value[sums.of(np.ones(counts.shape), size) == 0] = np.nan
    terms = _summed(value, likelihood.prepare(value, np.isfinite(value)), sums)
    days, unused = terms.data["days"], terms.data["unused"]
    averages = {name: sums.of(x, size) / days + unused for name, x in (columns or {}).items()}
    return terms._replace(data=terms.data | averages)


def _span(rows: pd.DataFrame, meets: Total | Level | None) -> tuple[pd.Series, pd.Series]:
    """Return the first and last of the model's days that each row is set against."""
    if not isinstance(meets, Level):
        return rows["start"], rows["end"]
    date = rows["start"] + ((rows["end"] - rows["start"]).dt.days // 2 - meets.lag) * _DAY
    return date, date


def _added_up(rows: pd.DataFrame, days: int) -> pd.DataFrame:
    """Join each region's adjoining rows, from its first, until they cover this many days."""
    group, covered, before, groups = 0, 0, None, []
    start, end = ((rows[column] - rows["start"].min()).dt.days for column in ("start", "end"))
    for region, first, last in zip(rows["region"], start, end, strict=True):
        if before != (region, first - 1) or covered >= days:
            group, covered = group + 1, 0
        covered, before = covered + last - first + 1, (region, last)
        groups.append(group)
    grouped = rows.groupby(np.array(groups))
    counts = grouped[["value", "low", "high", "expected"]].sum()
    known = grouped[list(counts)].count().eq(grouped.size(), axis=0)
    ends = grouped.agg({"region": "first", "kind": "first", "start": "min", "end": "max"})
    return ends.join(counts.where(known)).reindex(columns=rows.columns)


def evidence_rows(
    observations: Sequence[Observation], panel: Panel, first: pd.Timestamp, last: pd.Timestamp
) -> pd.DataFrame:
    """Return the evidence that a run over these days can meet, numbered by region and kind."""
    tables, table = [], fittable(panel.evidence)
    for o in observations:
        rows = table[(table["kind"] == o.series) & table["region"].isin(panel.regions)]
        start, end = _span(rows, o.meets)
        rows = rows[(start >= first) & (end <= last) & rows["value"].notna()]
        if len(rows := rows.sort_values(["region", "start", "end"])):
            tables.append(_added_up(rows, o.meets.days) if isinstance(o.meets, Total) else rows)
    fitted = pd.concat(tables, ignore_index=True) if tables else no_evidence()
    return fitted.assign(term=fitted.groupby(["kind", "region"]).cumcount())


def evidence_terms(
    observation: Observation, evidence: pd.DataFrame, panel: Panel, first: pd.Timestamp
) -> Terms:
    """Return the terms of one kind among `evidence_rows`, for a run that starts on `first`."""
    rows = evidence[evidence["kind"] == observation.series]
    term, region = rows["term"].to_numpy(), pd.Index(panel.regions).get_indexer(rows["region"])
    start, end = ((x - first).dt.days.to_numpy() for x in _span(rows, observation.meets))
    population = panel.constants.reindex(rows["region"], columns=["population"])["population"]
    columns = {name: rows[name] for name in EVIDENCE_NUMBERS}
    columns |= {"population": population, "days": end - start + 1, "middle": (start + end) / 2}
    columns["fading"] = fading_share(rows)
    shape = (term.max() + 1, len(panel.regions))
    arrays = {name: np.full(shape, np.nan) for name in columns}
    for name, column in columns.items():
        arrays[name][term, region] = column

    row = np.repeat(np.arange(len(rows)), end - start + 1)
    day = start[row] + np.arange(len(row)) - np.searchsorted(row, row)
    sums = Sums.between(day, term[row], region[row], shape)
    return _summed(arrays["value"], observation.errors.prepare_evidence(arrays), sums)
