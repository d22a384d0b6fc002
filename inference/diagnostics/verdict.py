"""Whether a posterior can be trusted, which regions are at fault, and what to do about it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from epiloop.data_pipeline.changes import some
from epiloop.inference.diagnostics.quantities import mixing_table, quantities
from epiloop.inference.posterior import Posterior

R_HAT_GOOD, R_HAT_FAIR, ESS_GOOD = 1.05, 1.1, 100
ESS_TOTALS = 200
"""Effective draws, bulk and tail, that fix a total's 95% interval to about 5% of its width."""
PARETO_K_GOOD, WIDTH_GOOD = 0.7, 0.8
SOUND, SOUND_EXCEPT, NOT_CONVERGED = "sound", "sound except", "not converged"
APPROXIMATE, BEST_FIT = "approximate", "best fit"
_FEW_DIVERGENCES, _MANY_DIVERGENCES = 0.02, 0.05  # shares of all draws, and of one region's
_MOSTLY = 0.5  # the share of one chain's moves that, if stuck, put its region at fault
_FEW_UNSOUND = 0.05  # share of the regions, rounded up
_MANY_DEEP_TREES = 0.01  # share of draws
_FEW_REGIONS = 20  # up to this many, every region's totals must converge
_NAMED = 30  # regions listed in the verdict
_NO_DIVERGENCE = "draws free of divergences"


class Check(NamedTuple):
    """A convergence target: the share of some quantities that must pass a test."""

    name: str
    share: float
    needed: float

    @property
    def passed(self) -> bool:
        return self.share >= self.needed


class StoredVerdict(TypedDict, total=False):
    """A verdict as `run.json` has it. Earlier releases wrote only some of the keys."""

    status: str
    converged: bool | None
    verdict: str
    at_fault: list[str]
    reasons: dict[str, str]
    checks: list[dict[str, Any]]
    """The fields of each `Check`."""
    divergences: int
    depth_limit_hits: int
    moved_chains: int
    dropped_draws: int
    depends_on_search: bool


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The verdict on a fit. Without chains to judge, `converged` is None."""

    status: str
    """`sound`, `sound except` (some regions), `not converged`, `approximate` or `best fit`."""
    headline: str
    by_region: pd.DataFrame
    """Each region's worst `r_hat`, `ess_bulk` and `ess_tail`, the lesser of those two among its
    totals (`ess_totals`), its numbers of draws after `divergences` and `depth_limit_hits`, the
    share of its worst chain's moves that were `stuck`, its `moved_chains` and `dropped_draws` a
    chain, and its `verdict`."""
    reasons: Mapping[str, str] = field(default_factory=dict)
    """By region at fault, what is wrong, in words that can follow its name."""
    notes: tuple[str, ...] = ()
    """What else to know about the fit as a whole."""
    checks: tuple[Check, ...] = ()
    depends_on_search: bool = False

    @property
    def converged(self) -> bool | None:
        return None if self.status in (APPROXIMATE, BEST_FIT) else self.status != NOT_CONVERGED

    @property
    def mixed(self) -> bool:
        """Whether it meets the targets that more draws can help to meet."""
        return all(check.passed for check in self.checks if check.name != _NO_DIVERGENCE)

    @property
    def at_fault(self) -> list[str]:
        return list(self.reasons)

    @property
    def verdict(self) -> str:
        """The headline and the notes."""
        return " ".join([self.headline, *self.notes])

    def to_dict(self) -> StoredVerdict:
        return {
            "status": self.status,
            "converged": self.converged,
            "verdict": self.verdict,
            "at_fault": self.at_fault,
            "reasons": dict(self.reasons),
            "checks": [check._asdict() for check in self.checks],
            "divergences": int(self.by_region["divergences"].sum()),
            "depth_limit_hits": int(self.by_region["depth_limit_hits"].sum()),
            "moved_chains": int(self.by_region["moved_chains"].sum()),
            "dropped_draws": int(self.by_region["dropped_draws"].max()),
            "depends_on_search": self.depends_on_search,
        }


def summarise(posterior: Posterior, level: float = 0.95) -> pd.DataFrame:
    """Return every quantity's best value, mean, central interval and diagnostics.

    Held values, and everything in a best fit, have no interval. The totals' intervals include the
    held values' linear response. `verdict` is the region's, or the fit's for what is common.
    """
    table, draws = mixing_table(posterior), quantities(posterior.widened())[1]
    point = Posterior(posterior.best.expand_dims(["chain", "draw"]), {}, posterior.best)
    labels, values = quantities(point)
    best = labels.assign(best=values[0, 0])
    pooled = draws.reshape(posterior.size, -1)
    lower, median, upper = np.quantile(pooled, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    spread = {"sd": pooled.std(0), "lower": lower, "median": median, "upper": upper}
    if posterior.size == 1:
        spread |= dict.fromkeys(("sd", "lower", "upper"), np.nan)
    held = pd.DataFrame(
        [("", name, value, value) for name, value in posterior.held.items()],
        columns=["region", "variable", "mean", "median"],
    )
    table = table.assign(mean=pooled.mean(0), **spread)
    table = pd.concat([table, held], ignore_index=True) if len(held) else table
    table = table.merge(best, on=["region", "variable"], how="left")
    order = {region: place for place, region in enumerate(["", *posterior.draws["region"].values])}
    table = table.sort_values("region", key=lambda names: names.map(order), kind="stable")
    columns = ["region", "variable", "best", "mean", *spread, "r_hat", "ess_bulk", "ess_tail"]
    found = diagnose(posterior)
    verdict = table["region"].map(found.by_region["verdict"]).fillna(found.status)
    return table[columns].assign(verdict=verdict).reset_index(drop=True)


def _checks(posterior: Posterior, table: pd.DataFrame, live: pd.DataFrame) -> tuple[Check, ...]:
    total, common = table["variable"].isin(posterior.totals), table["region"] == ""
    good, fair = table["r_hat"] < R_HAT_GOOD, table["r_hat"] < R_HAT_FAIR
    precise = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False) >= ESS_GOOD
    count, calm = len(live), 1 - live["divergences"] / posterior.size
    most = 1.0 if count <= _FEW_REGIONS else 0.9
    sound = max(1, count - math.ceil(_FEW_UNSOUND * count)) / count
    if "joint_diverging" in posterior.stats:  # such a move is every region's
        calm = calm - float(posterior.stats["joint_diverging"].mean())
    tests = (
        (f"parameters with R-hat below {R_HAT_GOOD}", good[~total], 0.95),
        (f"parameters with R-hat below {R_HAT_FAIR}", fair[~total], 0.97),
        (f"parameters with {ESS_GOOD} effective draws", table["ess_bulk"][~total] >= ESS_GOOD, 0.9),
        (f"regional totals with R-hat below {R_HAT_GOOD}", good[total & ~common], most),
        (f"overall totals with R-hat below {R_HAT_GOOD}", good[total & common], 1.0),
        (f"regional totals with {ESS_GOOD} effective draws", precise[total & ~common], 0.9),
        (f"overall totals with {ESS_GOOD} effective draws", precise[total & common], 1.0),
        (f"shared values and means with R-hat below {R_HAT_GOOD}", good[~total & common], 1.0),
        (f"regions with every R-hat below {R_HAT_GOOD}", live["r_hat"] < R_HAT_GOOD, sound),
        (_NO_DIVERGENCE, calm.clip(lower=0), 1 - _FEW_DIVERGENCES),
    )
    return tuple(Check(name, float(ok.mean()), needed) for name, ok, needed in tests if len(ok))


def _by_region(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    regions, stats = pd.Index(posterior.draws["region"].values, name="region"), posterior.stats
    groups = table.groupby("region")
    rows = groups.agg({"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"})
    rows["r_hat"] = rows["r_hat"].where(groups["r_hat"].count() == groups.size())
    totals = table[table["variable"].isin(posterior.totals)].set_index("region")
    rows["ess_totals"] = totals[["ess_bulk", "ess_tail"]].min(axis=1).groupby("region").min()
    rows = rows.reindex(regions)
    rows["stuck"] = stats["stuck"].mean("draw").max("chain").to_numpy() if "stuck" in stats else 0.0
    for name in ("moved_chains", "dropped_draws"):
        rows[name] = stats[name].fillna(0).to_numpy().astype(int) if name in stats else 0
    for name, flag in {
        "divergences": "diverging",
        "depth_limit_hits": "reached_max_treedepth",
    }.items():
        rows[name] = stats[flag].sum(["chain", "draw"]).to_numpy() if flag in stats else 0
    if posterior.approximate:
        k = stats["pareto_k"]
        rows["pareto_k"] = k.max([dim for dim in k.dims if dim != "region"]).to_numpy()
        rows["relative_width"] = np.asarray(stats.get("relative_width", np.nan))
        rows[["r_hat", "ess_bulk", "ess_tail", "ess_totals"]] = np.nan
    return rows


def _fault(posterior: Posterior, region: str, row: pd.Series) -> tuple[str, str]:
    """Return a region's verdict, and the reason if it is at fault."""
    if region in posterior.failed:
        return "failed", f"has no result: {posterior.failed[region]}."
    if posterior.approximate:
        signs = [f"Pareto k {row['pareto_k']:.2f}"] * (not row["pareto_k"] <= PARETO_K_GOOD)
        if (width := row["relative_width"]) < WIDTH_GOOD:
            signs.append(
                f"a total's interval is {width:.0%} as wide as the peak's curvature implies"
            )
        poor = f"is poorly approximated ({'; '.join(signs)}). Use --method nuts."
        return APPROXIMATE, poor if signs else ""
    if "lp" not in posterior.stats:
        return BEST_FIT, ""
    more = "Run the same command again with a larger --max-minutes, or more --draws."
    narrow = "so its intervals may be too narrow. Check it with --method demc."
    stuck = f"has a chain whose moves were mostly stuck ({row['stuck']:.0%}), {narrow}"
    if np.isnan(row["r_hat"]):
        return "unsound", f"has too few usable draws to judge. {more}"
    if row["r_hat"] >= R_HAT_GOOD:
        also = f"It {stuck}" if row["stuck"] > _MOSTLY else more
        return "unsound", f"has chains that disagree (R-hat {row['r_hat']:.2f}). {also}"
    if row["stuck"] > _MOSTLY:
        return "stuck", stuck
    if (share := row["divergences"] / posterior.size) > _MANY_DIVERGENCES:
        return "divergent", f"drew {share:.0%} of its points after a divergence, {narrow}"
    if row["ess_totals"] < ESS_TOTALS:
        count = f"{int(row['ess_totals'])} effective draws ({ESS_TOTALS} needed)"
        return "imprecise", f"has a total with only {count}. {more}"
    if region in posterior.unsettled:
        return "unsettled", posterior.unsettled[region]
    return SOUND, ""


def _search_notes(posterior: Posterior) -> Iterator[str]:
    """Name the totals on which searches differ by more than half the 95% interval's width."""
    apart = []
    for name, found in posterior.searches.items():
        low, high = np.quantile(posterior.widened().draws[name].sum("region"), [0.025, 0.975])
        if np.ptp(found) > (high - low) / 2:
            apart.append(f"{name.replace('_', ' ')} at {min(found):,.0f} and {max(found):,.0f}")
    if apart:
        yield (
            f"The totals depend on the search: separate searches put {', and '.join(apart)}. "
            "Another seed may give another interval."
        )


def _sampler_notes(posterior: Posterior, live: pd.DataFrame) -> Iterator[str]:
    draws = posterior.size * len(live)
    if count := live["divergences"].sum():
        yield f"{count:,} regional draws ({count / draws:.1%}) came after a divergence."
    if (deep := live["depth_limit_hits"].sum() / draws) > _MANY_DEEP_TREES:
        yield f"In {deep:.0%} a tree hit the depth limit, which costs time but adds no bias."
    if posterior.unsettled:
        yield f"Another seed may find other totals for {some(list(posterior.unsettled), _NAMED)}."
    if len(moved := live.index[live["moved_chains"] > 0]):
        yield (
            f"While adapting, chains were moved off places of little mass in {len(moved)} of "
            f"{len(live)} regions: {some(list(moved))}."
        )
    if len(again := live.index[live["dropped_draws"] > 0]):
        which = "every region" if len(again) == len(live) else some(list(again))
        yield (
            f"The sampler adapted again, so up to {live['dropped_draws'].max()} earlier draws a "
            f"chain were dropped as warm-up in {which}."
        )
        means = any(str(name).startswith("mean_") for name in posterior.draws)
        if means and live["dropped_draws"].nunique() > 1:
            yield "Those regions drew again given the kept draws of the means over regions."
    if any(str(name).startswith("shared_factor_") for name in posterior.stats):
        yield (
            "The shared values were held: their uncertainty is added to the totals' intervals by "
            "linear response, an approximation."
        )


def _headline(
    posterior: Posterior, checks: tuple[Check, ...], reasons: Mapping[str, str], regions: int
) -> tuple[str, str, list[str]]:
    """Return the status, the headline and the notes that follow from it."""
    named, missed = some(list(reasons), _NAMED), [check for check in checks if not check.passed]
    faults = [f"{c.share:.1%} of {c.name} ({c.needed:.0%} needed)" for c in missed]
    if posterior.draws.sizes["chain"] < 2:
        faults.append("one chain, which cannot be checked against another")
    if "tune" in posterior.stats:
        faults = ["only draws from its warm-up, since time ran out"]
    if not faults and not reasons:
        # It speaks of the chains alone: the data or the results may still draw a warning.
        return SOUND, f"The fit has converged{f' in all {regions} regions' * (regions > 1)}.", []
    if not faults:
        but = f"{len(reasons)} of {regions} regions, whose intervals are not reliable"
        return SOUND_EXCEPT, f"The fit has converged, except in {but}: {named}.", []
    advice = "Run the same command again with more draws or minutes, and it will carry on."
    if [check.name for check in missed] == [_NO_DIVERGENCE] and len(faults) == 1:
        advice = "More draws will not mend divergences: check the fit with --method demc."
    notes = [f"The fit has {'; '.join(faults)}.", advice]
    notes += [f"{len(reasons)} of {regions} regions are at fault: {named}."] if reasons else []
    return NOT_CONVERGED, "NOT CONVERGED: do not rely on these intervals.", notes


def diagnose(posterior: Posterior) -> Diagnostics:
    """Judge a fit against the convergence targets."""
    table = mixing_table(posterior)
    rows = _by_region(posterior, table[~table["constant"]])
    table = table[~table["region"].isin(posterior.failed) & ~table["constant"]]
    faults = {str(region): _fault(posterior, str(region), row) for region, row in rows.iterrows()}
    rows["verdict"] = [verdict for verdict, _ in faults.values()]
    reasons = {region: reason for region, (_, reason) in faults.items() if reason}
    failures = [f"{region} {reasons[region]}" for region in posterior.failed]
    if posterior.approximate:
        headline = "APPROXIMATE: these are variational draws, whose intervals may be too narrow."
        if poor := [region for region in reasons if region not in posterior.failed]:
            failures.insert(
                0,
                f"Pareto k is above {PARETO_K_GOOD}, or a total narrow, in {some(poor, _NAMED)}.",
            )
        return Diagnostics(APPROXIMATE, headline, rows, reasons, tuple(failures))
    if "lp" not in posterior.stats:
        headline = "This is a best fit: one point, with no measure of its uncertainty."
        return Diagnostics(BEST_FIT, headline, rows, reasons, tuple(failures))

    live = rows.drop(list(posterior.failed))
    checks, searches = _checks(posterior, table, live), list(_search_notes(posterior))
    status, headline, notes = _headline(posterior, checks, reasons, len(rows))
    notes += [*searches, *_sampler_notes(posterior, live), *failures]
    return Diagnostics(status, headline, rows, reasons, tuple(notes), checks, bool(searches))
