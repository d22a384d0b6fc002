"""Surveys, excess deaths and hospital admissions, as one line each of a model's `evidence`.

The size of each error is a number, or the name of a parameter, constant or derived value.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.panel import DAYS_PER_YEAR
from epiloop.models.innovations import Innovation, Innovations
from epiloop.models.likelihood import NEGATIVE_BINOMIAL, Data
from epiloop.models.numerics import at_least, at_most, log
from epiloop.models.observations import Level, Observation, Total
from epiloop.models.quantities import Values, value_of

_INTERVAL = 3.92  # standard deviations across a 95% interval
_USUAL_SAMPLE = 1000.0  # people, for a survey that gives neither its size nor an interval
_FALSE_RESULTS = 0.001  # of those tested: smaller shares say little if specificity is unknown
_LEAST_ERROR = 1e-6  # added to a share that is divided by
_USUAL_DEATH_RATE = 0.008  # a person a year, where the data do not say how many were expected


def survey(
    variable: str,
    *,
    people: bool | None = None,
    lag: int = 14,
    fading: float | str | None = None,
    bias: float | str = 0.3,
    tails: float | None = 4.0,
) -> Observation:
    """Fit serosurveys to the share of people who have been infected.

    Parameters
    ----------
    variable
        That share, or with `people=True` their number, which is divided by `population`.
        `true_cases` is taken for a number.
    lag
        Days from infection until a survey finds it. A survey counts at the middle of its dates.
    fading
        The mean days for which antibodies can be found. With None, they last.
    bias
        The scale, in log odds, of each survey's own error beyond that of sampling.
    tails
        The degrees of freedom of Student's t, so that one survey cannot overrule several others.
        With None the errors are normal.
    """
    errors = SurveyErrors(tails, variable == "true_cases" if people is None else people)
    return Observation("seroprevalence", variable, bias, errors, meets=Level(lag, fading))


def survey_by_assay(
    lasting: str, fading: str, *, lag: int = 14, bias: float | str = 0.3
) -> Observation:
    """Fit each serosurvey, as `survey` does, to the share of people whom its own assay finds.

    `lasting` is that share for an assay like Roche's, and `fading` for one like Abbott's.
    """
    errors = AssayErrors(4.0, fading=fading)
    return Observation("seroprevalence", lasting, bias, errors, meets=Level(lag), also=(fading,))


def excess_deaths(
    variable: str = "daily_deaths",
    *,
    error: float | str = 0.15,
    baseline_error: float | str = 0.04,
    days: int = 28,
    memory: float = 90.0,
    tails: float | None = None,
) -> Observation:
    """Fit excess deaths to the model's true deaths a day.

    A period's variance is (error × deaths)² + (baseline_error × expected)² + expected, where
    `expected` are the deaths there would have been without the epidemic. For a large excess the
    errors are in ratios: twice too many is as bad as half.

    Parameters
    ----------
    days
        Weeks or months are added up until they cover this many days.
    memory
        Both errors persist: between periods this many days apart, their correlation is 1/e.
    tails
        The degrees of freedom of Student's t. With None the errors are normal.
    """
    errors = ExcessErrors(tails, baseline_error, memory)
    return Observation("excess_deaths", variable, error, errors, meets=Total(days))


def admissions(variable: str, *, dispersion: float | str = 0.3) -> Observation:
    """Fit hospital admissions, by the day or the week, to the model's admissions a day.

    They are negative binomial reports, which forecasts draw too. `dispersion` is that of a day.
    """
    return Observation("admissions", variable, dispersion, NEGATIVE_BINOMIAL, optional=True)


@dataclass(frozen=True)
class _EvidenceErrors(Innovations):
    tails: float | None

    def degrees_of_freedom(self, v: Values) -> float | None:
        return self.tails

    def _shocks(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_t(self.tails, shape) if self.tails else rng.standard_normal(shape)

    def sample(
        self, rng: np.random.Generator, v: Values, mean: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        raise InputError(f"{type(self).__name__} describes evidence, not reports of {v.series}.")


@dataclass(frozen=True)
class SurveyErrors(_EvidenceErrors):
    """A share that tested positive, with errors in its log odds.

    Half a person is added to the positives and to the negatives, so that a survey may find none.
    A test's sensitivity and specificity, where given, turn the model's share into the share that
    would test positive.
    """

    people: bool = False

    def prepare_evidence(self, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        used, share = np.isfinite(rows["value"]), np.nan_to_num(rows["value"])
        # An interval also reflects clustering and weights, so the less certain of the two counts.
        width, centre = rows["high"] - rows["low"], (rows["high"] + rows["low"]) / 2
        implied = centre * (1 - centre) * (_INTERVAL / np.where(width > 0, width, np.nan)) ** 2
        size = np.nan_to_num(np.fmin(implied, rows["sample_size"]), nan=_USUAL_SAMPLE).clip(min=1)
        offset = 0.5 / size + _FALSE_RESULTS * np.isnan(rows["specificity"])
        slope = 1 / (share + offset) + 1 / (1 - share + offset)
        shrunk = (size * share + 0.5) / (size + 1)
        return {
            "used": used.astype(float),
            "log_odds": np.log((share + offset) / (1 - share + offset)),
            "log_jacobian": np.log(slope),
            "sampling_variance": slope**2 * shrunk * (1 - shrunk) / size,
            "offset": offset,
            "size": size,
            "sensitivity": np.nan_to_num(rows["sensitivity"], nan=1.0),
            "specificity": np.nan_to_num(rows["specificity"], nan=1.0),
        }

    def expected_evidence(self, v: Values, mean: Any, data: Data) -> Any:
        share = mean / v.population if self.people else mean
        return data["sensitivity"] * share + (1 - data["specificity"]) * (1 - share)

    def update(self, v: Values, state: Any, mean: Any, data: Data) -> tuple[Any, Innovation]:
        share = at_most(at_least(self.expected_evidence(v, mean, data), 0.0), 1.0)
        log_odds = log((share + data["offset"]) / (1 - share + data["offset"]))
        variance = data["sampling_variance"] + v.dispersion**2
        return state, Innovation(data["log_odds"] - log_odds, variance)

    def sample_evidence(
        self, rng: np.random.Generator, v: Values, mean: np.ndarray, data: Data
    ) -> np.ndarray:
        share, offset = self.expected_evidence(v, mean, data).clip(0, 1), data["offset"]
        log_odds = np.log((share + offset) / (1 - share + offset))
        biased = special.expit(log_odds + v.dispersion * self._shocks(rng, mean.shape))
        chance = np.nan_to_num(biased * (1 + 2 * offset) - offset).clip(0, 1)
        size = np.round(data["size"]).astype(np.int64)
        return np.where(np.isfinite(mean), rng.binomial(size, chance) / size, np.nan)


@dataclass(frozen=True)
class AssayErrors(SurveyErrors):
    """The same, where a survey finds fewer as far as its assay is one whose positives fade."""

    fading: str = ""

    def prepare_evidence(self, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return super().prepare_evidence(rows) | {"fading": np.nan_to_num(rows["fading"])}

    def expected_evidence(self, v: Values, mean: Any, data: Data) -> Any:
        return super().expected_evidence(v, mean + data["fading"] * (v[self.fading] - mean), data)


class _ExcessBelief(NamedTuple):
    """The means and covariance of the two errors, each in units of its own standard deviation."""

    baseline: Any
    share: Any
    baseline_variance: Any
    covariance: Any
    share_variance: Any


@dataclass(frozen=True)
class ExcessErrors(_EvidenceErrors):
    """Deaths above a baseline, with two errors that persist, each a first-order autoregression.

    One is in the baseline, and the other in the ratio of the excess to the epidemic's own deaths.
    They add on the scale that makes the variance 1, an inverse hyperbolic sine: linear about zero,
    and logarithmic for a large excess. On the scale of deaths, a variance taken from the model
    would hardly punish one far above the data, and one taken from the data would pull a fit low.
    """

    baseline_error: float | str = 0.04
    memory: float = 90.0

    def __post_init__(self) -> None:
        if not self.memory > 0:
            raise ValueError(f"memory must be above 0 days, not {self.memory}.")

    def prepare_evidence(self, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        excess = np.nan_to_num(rows["value"])
        usual = _USUAL_DEATH_RATE / DAYS_PER_YEAR * rows["population"] * rows["days"]
        expected = np.where(np.isnan(rows["expected"]), usual, rows["expected"])
        expected = np.where(np.isnan(expected), abs(excess), expected)
        stated = np.nan_to_num((rows["high"] - rows["low"]) / _INTERVAL)
        gap = np.diff(rows["middle"], axis=0, prepend=np.nan)
        return {
            "used": np.isfinite(rows["value"]).astype(float),
            "excess": excess,
            "expected": expected,
            "noise": np.maximum(expected, 1.0) + stated**2,
            "kept": np.nan_to_num(np.exp(-gap / self.memory)),
        }

    def first_state(self, v: Values) -> _ExcessBelief:
        return _ExcessBelief(0.0, 0.0, 1.0, 0.0, 1.0)

    def _sizes(self, v: Values, data: Data) -> tuple[Any, Any, Any]:
        """Return the share's error, the baseline's in deaths, and the variance with no excess."""
        baseline = value_of(self.baseline_error, v) * data["expected"]
        return v.dispersion + _LEAST_ERROR, baseline, baseline**2 + data["noise"]

    def update(self, v: Values, state: Any, mean: Any, data: Data) -> tuple[Any, Innovation]:
        error, _, quiet = self._sizes(v, data)
        seen, due = (jnp.sqrt((error * x) ** 2 + quiet) for x in (data["excess"], mean))
        # A difference of two inverse hyperbolic sines.
        residual = log((error * data["excess"] + seen) / (error * mean + due)) / error
        state, (value, variance) = self._filter(v, state, mean, due, residual, data)
        return state, Innovation(seen * value, seen**2 * variance)  # back in deaths

    def _filter(
        self, v: Values, state: Any, mean: Any, sd: Any, residual: Any, data: Data
    ) -> tuple[_ExcessBelief, Innovation]:
        """Take one step of the Kalman filter, with a residual in units of the term's `sd`."""
        old, kept = _ExcessBelief(*state), data["kept"]
        baseline, share = kept * old.baseline, kept * old.share
        covariance = kept**2 * old.covariance
        baseline_variance = 1 + kept**2 * (old.baseline_variance - 1)
        share_variance = 1 + kept**2 * (old.share_variance - 1)

        error, baseline_error, _ = self._sizes(v, data)
        by_baseline, by_share = baseline_error / sd, error * mean / sd
        innovation = residual - by_baseline * baseline - by_share * share
        with_baseline = by_baseline * baseline_variance + by_share * covariance
        with_share = by_baseline * covariance + by_share * share_variance
        variance = by_baseline * with_baseline + by_share * with_share + data["noise"] / sd**2
        precision = data["used"] / variance
        new = _ExcessBelief(
            baseline + precision * with_baseline * innovation,
            share + precision * with_share * innovation,
            baseline_variance - precision * with_baseline**2,
            covariance - precision * with_baseline * with_share,
            share_variance - precision * with_share**2,
        )
        return new, Innovation(innovation, variance)

    def sample_evidence(
        self, rng: np.random.Generator, v: Values, mean: np.ndarray, data: Data
    ) -> np.ndarray:
        error, _, quiet = self._sizes(v, data)
        sd, state = np.sqrt((error * mean) ** 2 + quiet), self.first_state(v)
        residuals = self._shocks(rng, mean.shape)
        for term, shock in enumerate(residuals):
            given, row = (v, state, mean[term], sd[term]), {k: x[term] for k, x in data.items()}
            missed, variance = self._filter(*given, 0.0, row)[1]
            residuals[term] = np.sqrt(variance) * shock - missed
            state = self._filter(*given, residuals[term], row)[0]
        unit = np.sqrt(quiet) / error
        return unit * np.sinh(np.arcsinh(mean / unit) + (error * residuals).clip(-50, 50))
