"""What a reader must know of a region's data: what was borrowed, and what the model lacks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.panel import Panel
from epiloop.models.burden.pandemic.countries import Lenders
from epiloop.models.burden.pandemic.variants import LADDER, rungs
from epiloop.models.record import Limit

LAST_KNOWN = pd.Timestamp("2023-03-31")
"""The ladder of variants, and the priors on reporting, reach about this far."""
_LONG_SILENCE = 90  # days
_FIRST_VARIANT = pd.Timestamp(LADDER[0].date) - pd.Timedelta(days=LADDER[0].spread)
_ENDEMIC = pd.Timestamp(LADDER[3].date)
_FEW_CASES = 0.01  # a person
_MUCH = 0.1  # of a region's sequences


def limits(panel: Panel) -> Iterator[Limit]:
    last, lenders = panel.dates[-1], Lenders.of(panel)
    for kind, borrowed in lenders.borrowed.items() if last > _FIRST_VARIANT else ():
        for region, lender in borrowed.items():
            yield Limit(region, f"has no data on {kind}, and borrows those of {lender}.", "", False)
    for region in panel.regions if last > _FIRST_VARIANT else ():
        if not lenders.doses["vaccinations"][region].any():
            yield Limit(region, "has no vaccinations in its data, so none is assumed.", "", False)
    yield from _unseen_omicron(panel)
    unknown = panel.variants[rungs(panel.variants).isna()]
    samples = panel.variants.groupby("region")["date"].nunique()
    for region, rows in unknown.groupby("region"):
        if rows["share"].sum() > _MUCH * samples[region]:
            names = some(rows["variant"].unique(), 3)
            reason = f"has variants that the model does not know, and leaves out: {names}."
            yield Limit(str(region), reason, "Give them WHO's names, or Omicron's lineages.")
    reported = np.nansum([panel.values(x) for x in ("cases", "deaths") if x in panel.series], 0) > 0
    silent = reported[::-1].argmax(axis=0)
    for region, days, any_at_all in zip(panel.regions, silent, reported.any(0), strict=True):
        if last > LAST_KNOWN:
            reason = f"has data after {LAST_KNOWN:%B %Y}, whose variants and testing are not known."
            advice = f"Do not quote later totals, or fit --until {LAST_KNOWN.date()}."
            yield Limit(region, reason, advice)
        elif any_at_all and days > _LONG_SILENCE and last.year > 2020:
            reason = f"has reported nothing since {panel.dates[-1 - days]:%Y-%m-%d}."
            yield Limit(region, reason, "If the epidemic went on, its totals may miss that.")


def _unseen_omicron(panel: Panel) -> Iterator[Limit]:
    """Few reports may mean few tests or few infections, and the model takes them for few tests."""
    if panel.dates[-1] > _ENDEMIC and "cases" in panel.series:
        cases = np.nansum(panel.values("cases")[panel.dates >= LADDER[2].date], axis=0)
        few = cases < _FEW_CASES * panel.constants["population"][panel.regions]
        reason = (
            f"has reported under {_FEW_CASES:.0%} of its people as cases of Omicron, which the "
            "model takes to have spread freely all the same."
        )
        advice = "Where it was kept out, infections and deaths are far too high."
        yield from (Limit(key, reason, advice, grave=False) for key in few.index[few])
