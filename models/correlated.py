"""A likelihood for weekly totals whose errors persist from week to week.

With y and m a week's reported and expected totals, ln((y + c)/(m + c)) = error + counting noise:

    drift' = momentum × drift + size × shock
    error' = persistence × error + drift'

The counting noise is that of the model's own negative binomial days, summed over the week. A
Kalman filter integrates the errors out, so they add nothing to sample, and a forecast starts from
the error that the last weeks of data showed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epiloop.data_pipeline.errors import InputError
from epiloop.models.likelihood import NEGATIVE_BINOMIAL, ByDay, Data, Likelihood
from epiloop.models.numerics import at_least, log, log1p, log_gamma
from epiloop.models.quantities import Constant, Parameter, Values
from epiloop.models.record import Model

ByWeek = Float[Array, "week lane"]

LIKELIHOODS = ("default", "correlated")
"""What a user can ask for: a model's own likelihood, or this one."""
WEEK = 7
OFFSET = 1.0
"""People a week: the c that gives a week without reports a logarithm."""

PARAMETERS = (
    Parameter("error_persistence", "share kept a week", 0.5, 0.99, 0.85, sigma=0.05),
    Parameter("error_momentum", "share kept a week", 0.0, 0.7, 0.35, sigma=0.1),
)
CONSTANTS = (Constant("error_tails", "degrees of freedom", 5.0, low=2, high=1000),)


def error_size(series: str) -> Parameter:
    """Return the parameter for the scale of a week's new error in this series."""
    return Parameter(f"{series}_error", "log ratio", 0.005, 2, 0.1, "log10", sigma=0.2)


class _Belief(NamedTuple):
    """The mean and covariance of the error and its drift."""

    error: Any
    drift: Any
    error_variance: Any
    covariance: Any
    drift_variance: Any


def _stationary(v: Values) -> _Belief:
    both = v.error_persistence * v.error_momentum
    drift_variance = v[f"{v.series}_error"] ** 2 / (1 - v.error_momentum**2)
    covariance = drift_variance / (1 - both)
    error_variance = covariance * (1 + both) / (1 - v.error_persistence**2)
    zero = 0 * error_variance
    return _Belief(zero, zero, error_variance, zero + covariance, zero + drift_variance)


def _next_week(v: Values, old: _Belief, week: tuple[Any, Any, Any]) -> tuple[_Belief, Any]:
    """Take one step of the filter; also return the week's surprise and its expected variance."""
    residual, noise, used = week
    kept, momentum = v.error_persistence, v.error_momentum
    drift = momentum * old.drift
    error = kept * old.error + drift
    drift_variance = momentum**2 * old.drift_variance + v[f"{v.series}_error"] ** 2
    carried = kept * momentum * old.covariance
    covariance = carried + drift_variance
    error_variance = kept**2 * old.error_variance + carried + covariance

    surprise, variance = residual - error, error_variance + noise
    error_gain, drift_gain = used * error_variance / variance, used * covariance / variance
    new = _Belief(
        error + error_gain * surprise,
        drift + drift_gain * surprise,
        error_variance * (1 - error_gain),
        covariance * (1 - error_gain),
        drift_variance - drift_gain * covariance,
    )
    return new, (surprise, variance)


def _weekly(daily: Any) -> Any:
    """Sum (day, lane) into weeks that end on the last day, dropping an incomplete first one."""
    return daily[len(daily) % WEEK :].reshape(-1, WEEK, daily.shape[-1]).sum(axis=1)


def _weeks(v: Values, mean: Any, data: Any, ln: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
    """Return each week's residual, the variance of its counting noise, and whether it is used."""
    overdispersion = v.dispersion / data["days"]
    expected = _weekly(mean * data["day_used"]) + OFFSET
    # A noisy count's logarithm is on average half its variance too low.
    residual = data["log_count"] - ln(expected) + overdispersion / 2
    return residual, data["poisson"] + overdispersion, data["used"]


def _surprises(v: Values, mean: ByDay, data: Data) -> tuple[ByWeek, ByWeek]:
    weeks = _weeks(v, at_least(mean, 0.0), data, log)
    start = _Belief(*(x + jnp.zeros_like(mean[0]) for x in _stationary(v)))
    return lax.scan(partial(_next_week, v), start, weeks)[1]


@dataclass(frozen=True)
class CorrelatedWeeks(Likelihood):
    """Weekly totals with autocorrelated log errors, whose surprises follow Student's t."""

    def prepare(self, counts: np.ndarray, used: np.ndarray) -> dict[str, np.ndarray]:
        days, count = _weekly(used.astype(float)), _weekly(np.where(used, counts, 0.0)) + OFFSET
        return {
            "day_used": used.astype(float),
            "used": (days > 0).astype(float),
            "days": np.maximum(days, 1.0),
            "log_count": np.log(count),
            "poisson": 1 / count,
        }

    def log_density(self, v: Values, mean: ByDay, data: Data) -> ByWeek:
        surprise, variance = _surprises(v, mean, data)
        tails = v.error_tails + jnp.zeros_like(mean[0])
        peak = (
            log_gamma((tails + 1) / 2) - log_gamma(tails / 2) - log(math.pi * tails * variance) / 2
        )
        fall = (tails + 1) / 2 * log1p(surprise**2 / (tails * variance))
        return data["used"] * (peak - fall - data["log_count"])

    def features(self, v: Values, mean: ByDay, data: Data) -> Float[Array, "feature lane"]:
        surprise, variance = _surprises(v, mean, data)
        tails, anchor_variance = v.error_tails, _surprises(v.anchor, v.anchor_mean, data)[1]
        about_location = data["used"] * jnp.sqrt((tails + 1) / (tails + 3) / anchor_variance)
        about_scale = data["used"] * jnp.sqrt(tails / (tails + 3) / 2)
        return jnp.concatenate([about_location * surprise, about_scale * log(variance)])

    def sample(
        self, rng: np.random.Generator, v: Values, mean: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Draw the fitted days afresh, and later days given the errors seen until then."""
        mean, day = np.maximum(mean, 0.0), np.arange(len(mean))[:, None]
        last = np.where(np.isfinite(counts), day, -1).max(axis=0)
        week = -((last - day) // WEEK)  # 0 ends on the last fitted day
        count, lanes = len(mean) // WEEK + 1, mean.shape[1]
        afresh = _error_paths(rng, v, _stationary(v), count, lanes)
        onward = _error_paths(rng, v, self._belief_on(last, v, mean, counts), count, lanes)
        error = np.take_along_axis(np.concatenate([afresh, onward]), week + count - 1, axis=0)
        rate = (mean + OFFSET / WEEK) * np.exp(error.clip(max=50)) - OFFSET / WEEK
        return NEGATIVE_BINOMIAL.sample(rng, v, rate, counts)

    def _belief_on(
        self, last: np.ndarray, v: Values, mean: np.ndarray, counts: np.ndarray
    ) -> _Belief:
        """Filter each lane's weeks, which here end on its own last fitted day."""
        source = np.arange(1 - len(mean), 1)[:, None] + last
        mean, counts = (np.take_along_axis(x, source.clip(min=0), axis=0) for x in (mean, counts))
        data = self.prepare(counts, np.isfinite(counts) & (source >= 0))
        belief = _stationary(v)
        for week in zip(*_weeks(v, mean, data, np.log), strict=True):
            belief = _next_week(v, belief, week)[0]
        return belief


def _error_paths(
    rng: np.random.Generator, v: Values, start: _Belief, weeks: int, lanes: int
) -> np.ndarray:
    """Return the errors of the weeks after `start`, as (week, lane)."""
    first, second = rng.standard_normal((2, lanes))
    spread = np.sqrt(start.error_variance)
    along = start.covariance / spread
    error = start.error + spread * first
    drift = start.drift + along * first + np.sqrt(abs(start.drift_variance - along**2)) * second
    errors = np.empty((weeks, lanes))
    for week, shock in enumerate(rng.standard_t(v.error_tails, (weeks, lanes))):
        drift = v.error_momentum * drift + v[f"{v.series}_error"] * shock
        errors[week] = error = v.error_persistence * error + drift
    return errors


def with_correlated_errors(model: Model) -> Model:
    """Return the model with the `CorrelatedWeeks` likelihood, and the parameters that it needs."""
    if isinstance(model.likelihood, CorrelatedWeeks):
        return model
    added = (*(error_size(observation.series) for observation in model.observed), *PARAMETERS)
    taken = {row.name for table in (model.parameters, model.constants) for row in table}
    for name in taken & {row.name for table in (added, CONSTANTS) for row in table}:
        raise InputError(f"The correlated likelihood needs the name {name}, which the model uses.")
    return replace(
        model,
        likelihood=CorrelatedWeeks(),
        parameters=(*model.parameters, *added),
        constants=(*model.constants, *CONSTANTS),
    )
