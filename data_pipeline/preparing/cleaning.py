"""One region's reports to daily counts that a model can fit, with every repair listed."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from epiloop.data_pipeline.changes import Changes
from epiloop.data_pipeline.preparing import counts, smoothing
from epiloop.data_pipeline.reading.columns import VACCINE_SHARES
from epiloop.data_pipeline.schema import LAST_ZEROS, period_series

SMOOTHINGS = ("week", "paper", "none")
BACKLOG_TREATMENTS = ("keep", "spread", "mask")
FEWEST_TEST_REPORTS = 7  # S4, step 1
DOSES_PER_PERSON = 2
_BOOSTERS = ("boosters", "total_boosters")
_LONGEST_VACCINE_RUN_UP = 60  # days
_STEEPEST_TEST_RUN_UP = 5  # the most that extrapolated tests may exceed the next fortnight's rate


@dataclass(frozen=True)
class Rules:
    """The user's choices for cleaning."""

    smooth: str
    backlog: str
    seed: int


@dataclass
class Cleaner:
    """Cleans one region. `reports` holds its columns on the common `dates`; NaN is no report."""

    region: str
    dates: np.ndarray
    reports: Mapping[str, np.ndarray]
    rules: Rules
    changes: Changes
    backlogs: list[str] = field(default_factory=list)  # found on the way, to warn about
    outnumbered: list[str] = field(default_factory=list)  # days with more cases than tests
    unreported: list[str] = field(default_factory=list)  # last zeros that are taken as missing
    _joined: dict[str, np.ndarray] = field(default_factory=dict)

    def run(self) -> dict[str, np.ndarray]:
        """Return the region's series, with running totals of cases and deaths before smoothing."""
        series = self._observed("cases") | self._observed("deaths")
        series["tests"], reported = self._tests(series["total_cases"])
        self._compare_with_tests()
        series["vaccinations"] = self._vaccinations()
        series["boosters"] = self._doses("boosters", *map(self._column, _BOOSTERS))
        series |= {name: self._column(name) for name in ("stringency", *VACCINE_SHARES)}
        if self.rules.smooth == "week":
            for name in ("cases", "deaths", "tests"):
                self._weekly_mean(series, name)
        elif self.rules.smooth == "paper":
            self._smooth_as_paper(series, reported)
        return series

    def admissions(self) -> dict[str, np.ndarray]:
        """Return the region's admissions. The paper has no smoothing for them."""
        series = self._observed("admissions")
        del series["total_admissions"]
        if self.rules.smooth == "week":
            self._weekly_mean(series, "admissions")
        return series

    def _weekly_mean(self, series: dict[str, np.ndarray], name: str) -> None:
        """Smooth a series, but for counts of whole weeks or more, which have no weekly cycle."""
        lengths = self._column(f"{name}_days")
        weekly = (lengths >= counts.WEEK).any() and not (lengths < counts.WEEK - 2).any()
        if not weekly or name == "tests":  # which are fitted by the day, however reported
            self._smooth(series, name, smoothing.weekly_mean, "trailing 7-day mean")

    def _observed(self, name: str) -> dict[str, np.ndarray]:
        """Return a count by day, its running total, and the periods that it was reported for."""
        daily, opening = self._daily(name, self._column(name), self._column(f"total_{name}"))
        daily, total = self._treat_backlogs(name, self._repair(name, daily), opening)
        # Smoothing evens out short pauses, and must not be mixed with their unsmoothed totals.
        declared = (self._column(f"{name}_days") > 1).any()
        regular = self.rules.smooth != "none" and not declared
        day, count = np.full((2, len(daily)), np.nan)
        for span in counts.find_periods(self._joins(name), regular):
            if not np.isnan(daily[span]).any():
                day[span] = np.arange(1, span.stop - span.start + 1)
                count[span.stop - 1] = daily[span].sum()
        periods = dict(zip(period_series(name), (day, count), strict=True))
        return {name: daily, f"total_{name}": total, **periods}

    def _joins(self, name: str) -> np.ndarray:
        """Return the flags of the days whose count was reported together with the next day's."""
        return self._joined.setdefault(name, np.zeros(len(self.dates), dtype=bool))

    def _compare_with_tests(self) -> None:
        cases, tests = (
            np.where(np.isnan(given), np.diff(self._column(f"total_{name}"), prepend=np.nan), given)
            for name in ("cases", "tests")
            for given in [self._column(name)]
        )
        for day in np.flatnonzero((cases > tests) & (tests > 0)):
            date, reason = np.datetime_as_string(self.dates[day], "D"), "fewer tests than cases"
            self.outnumbered.append(f"{self.region} {date}")
            values = {"before": tests[day], "after": tests[day]}
            self.changes.add(
                self.region, f"{reason}; both are kept", date=date, column="tests", **values
            )

    def _column(self, name: str) -> np.ndarray:
        return self.reports.get(name, np.full(len(self.dates), np.nan))

    def _listed(self, name: str, before: np.ndarray, after: np.ndarray, reason: str) -> np.ndarray:
        self.changes.add_days(self.region, name, self.dates, before, after, reason)
        return after

    def _daily(self, name: str, daily: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, float]:
        """Return daily counts, and the part of the first running total that precedes them."""
        lengths = self._column(f"{name}_days")
        totals = counts.from_zero(totals, daily, lengths)
        given, declared = ~np.isnan(totals), (lengths > 1).any()
        if declared or not given.any() or np.array_equal(np.diff(totals[given]), daily[given][1:]):
            lengths = counts.weekly_lengths(daily) if np.isnan(lengths).all() else lengths
            spread = counts.spread_periods(daily, lengths, self._joins(name))
            daily = self._listed(name, daily, spread, "a report is spread over the days it covers")
        if not given.any():
            return daily, 0.0
        counts.join_gaps(totals, daily, self._joins(name))
        result = counts.daily_from_totals(totals, daily)
        exact = ~np.isnan(np.diff(totals, prepend=np.nan))
        reason = "the daily count disagrees with the running totals, which are used"
        self._listed(name, daily, np.where(np.isnan(daily), np.nan, result), reason)
        reason = "interpolated between running totals"
        self._listed(name, daily, np.where(np.isnan(daily) & ~exact, result, daily), reason)
        first = given.argmax()
        opening = totals[first] - np.nansum(result[: first + 1])
        if (
            np.isnan(result[first])
            and opening >= 0
            and not declared
            and counts.is_one_days_count(opening, result[first + 1 :])
        ):
            result[first], opening = opening, 0.0
        if abs(opening) > 1e-6:
            self.changes.add(
                self.region,
                "the first running total is not the sum of the daily counts up to it: "
                "the difference is assigned to no day",
                date=self.dates[first],
                column=name,
                before=totals[first],
                after=totals[first] - opening,
            )
        return result, max(opening, 0.0)

    def _repair(self, name: str, daily: np.ndarray) -> np.ndarray:
        lumps = partial(counts.spread_lumps, joined=self._joins(name))
        for repair, reason in (
            (counts.remove_negatives, "a fall in the total is taken off earlier days"),
            (lumps, "a report after a pause is spread over the pause"),
        ):
            daily = self._listed(name, daily, repair(daily), reason)
        ended = counts.blank_unreported_end(daily)
        if (zeros := int((np.isnan(ended) & (daily == 0)).sum())) and name != "tests":
            self.unreported.append(f"{self.region} ({zeros} of {name})")
        return self._listed(name, daily, ended, LAST_ZEROS)

    def _treat_backlogs(
        self, name: str, daily: np.ndarray, opening: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the daily counts and their running total, which a masked day still adds to."""
        found = counts.find_backlogs(daily)
        for day in found:
            date = np.datetime_as_string(self.dates[day], "D")
            self.backlogs.append(f"{self.region} {date} ({daily[day]:,.0f} {name})")
            if self.rules.backlog == "keep":
                reason, value = "looks like a backlog; kept as reported", daily[day]
                self.changes.add(
                    self.region, reason, date=date, column=name, before=value, after=value
                )
        if self.rules.backlog == "spread":
            spread = counts.spread_backlogs(daily, found)
            daily = self._listed(name, daily, spread, "a backlog is spread over earlier days")
        present = ~np.isnan(daily) | ~np.isnan(self._column(f"total_{name}"))
        inside = np.logical_or.accumulate(present) & np.logical_or.accumulate(present[::-1])[::-1]
        total = np.where(inside, opening + np.nancumsum(daily), np.nan)
        if self.rules.backlog == "mask":
            masked = np.where(np.isin(np.arange(len(daily)), list(found)), np.nan, daily)
            daily = self._listed(name, daily, masked, "a backlog is masked")
        return daily, total

    def _tests(self, total_cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return daily tests, and the days on which they were really reported."""
        daily, totals = self._column("tests"), self._column("total_tests")
        if self.rules.smooth == "paper":
            rising = counts.rising_totals(totals)
            reason = "discarded: does not exceed an earlier total"
            self._listed("total_tests", np.where(totals > 0, totals, rising), rising, reason)
            totals = rising
        reported = ~np.isnan(daily) | ~np.isnan(totals)
        weeks = np.fmax(self._column("tests_days") // counts.WEEK, 1)  # a month is worth four
        if weeks[reported].sum() < min(FEWEST_TEST_REPORTS, (~np.isnan(total_cases)).sum()):
            if reported.any():
                reason = (
                    f"tests left missing: reported on {reported.sum()} days, "
                    f"and {FEWEST_TEST_REPORTS} are needed"
                )
                self.changes.add(self.region, reason, column="tests")
            return np.full_like(daily, np.nan), np.zeros_like(reported)
        if self.rules.smooth != "none":
            totals = self._from_first_case(totals, daily, total_cases)
        daily = self._daily("tests", daily, totals)[0]
        daily = np.where((totals == 0) & ~reported, np.nan, daily)  # the zero that we put in
        return self._repair("tests", daily), reported

    def _from_first_case(
        self, totals: np.ndarray, daily: np.ndarray, total_cases: np.ndarray
    ) -> np.ndarray:
        """Start the running total of tests from zero on the eve of the first case (S4, step 2)."""
        days, cases = np.flatnonzero(~np.isnan(totals)), np.flatnonzero(total_cases > 0)
        if (
            len(days) < 2
            or not len(cases)
            or not 0 < cases[0] < days[0]
            or not np.isnan(daily[: days[0]]).all()
        ):
            return totals
        later = days[min(np.searchsorted(days, days[0] + 2 * counts.WEEK), len(days) - 1)]
        rate = (totals[later] - totals[days[0]]) / (later - days[0])
        if totals[days[0]] > _STEEPEST_TEST_RUN_UP * rate * (days[0] - cases[0] + 1):
            return totals  # testing began long before these data do
        reason = "extrapolated back to the first reported case"
        self.changes.add(self.region, reason, date=self.dates[cases[0]], column="tests")
        return np.where(np.arange(len(totals)) == cases[0] - 1, 0.0, totals)

    def _vaccinations(self) -> np.ndarray:
        """Return people newly protected per day, from the best measure that the region has."""
        nothing = self._column("")
        doses = (self._column(name) / DOSES_PER_PERSON for name in ("doses", "total_doses"))
        measures = {
            "": (self._column("vaccinations"), self._column("people_vaccinated")),
            "people fully vaccinated": (nothing, self._column("people_fully_vaccinated")),
            f"doses divided by {DOSES_PER_PERSON}": tuple(doses),
        }
        for measure, (daily, totals) in measures.items():
            if not (daily > 0).any() and not (totals > 0).any():
                continue
            if measure:
                self.changes.add(self.region, f"counted as {measure}", column="vaccinations")
            return self._doses("vaccinations", daily, totals)
        return self._column("vaccinations")

    def _doses(self, name: str, daily: np.ndarray, totals: np.ndarray) -> np.ndarray:
        if not (daily > 0).any() and not (totals > 0).any():
            return daily
        daily = self._with_run_up(name, *self._daily(name, daily, totals), totals)
        reason = "a fall in the total is taken off earlier days"
        return self._listed(name, daily, counts.remove_negatives(daily), reason)

    def _with_run_up(
        self, name: str, daily: np.ndarray, opening: float, totals: np.ndarray
    ) -> np.ndarray:
        """Place those vaccinated before the first report, since they are protected too."""
        if opening <= 0:
            return daily
        end = np.flatnonzero(~np.isnan(totals))[0] + 1
        rate = np.nansum(daily[end : end + counts.WEEK]) / counts.WEEK
        length = int(np.clip(opening / max(rate, 1), 1, min(_LONGEST_VACCINE_RUN_UP, end)))
        placed = daily.copy()
        shares = counts.share_out(opening, np.ones(length), counts.is_whole(opening))
        placed[end - length : end] = np.nan_to_num(daily[end - length : end]) + shares
        return self._listed(name, daily, placed, "the first total is spread over the days before")

    def _smooth(
        self,
        series: dict[str, np.ndarray],
        name: str,
        method: Callable[[np.ndarray], np.ndarray],
        reason: str,
    ) -> None:
        """Apply `method`, and list it once, with the series' sum before and after."""
        before, series[name] = series[name], method(series[name])
        if not np.array_equal(before, series[name], equal_nan=True):
            old, new = np.nansum(before), np.nansum(series[name])
            self.changes.add(self.region, reason, column=name, before=old, after=new)

    def _smooth_as_paper(self, series: dict[str, np.ndarray], reported: np.ndarray) -> None:
        """Apply steps 4 to 8 of S4. Each region has its own draws, whatever the other regions."""
        rng = np.random.default_rng([self.rules.seed, zlib.crc32(self.region.encode())])
        rough = ["deaths"]
        if not reported.any() or smoothing.is_sparse(reported):
            rough += ["cases", "tests"]
        elif lag := smoothing.find_lag(series["cases"], series["tests"]):
            reason = f"shifted by {lag:+d} days to match the weekly cycle of cases"
            self._smooth(series, "tests", lambda tests: smoothing.delay(tests, lag), reason)
        for name in rough:
            self._smooth(
                series,
                name,
                lambda x: smoothing.smooth_dips_and_peaks(x, rng),
                "dips and peaks smoothed",
            )
