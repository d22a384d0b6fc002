"""Soft walls: a coordinate that is linear in a parameter, and nearly reflects at its bounds.

Where a posterior presses on a bound, its logit has a long tail, along which the other parameters
no longer follow it. No metric suits both that tail and the bulk. Here a share of the range is
instead the difference of two softplus functions, so the tail is as short as the wall is thin.

`room` is the distance between the walls, in their thickness. Where it is 0 the logit stays.
Arrays may be NumPy's or JAX's.
"""

from typing import Any

import numpy as np
from scipy import special


def to_logit(latent: Any, room: Any) -> tuple[Any, Any, Any, Any]:
    """Return the logit, its slope, the log of that slope, and the gradient of that log."""
    xp, walled = latent.__array_namespace__(), room > 0
    room = xp.where(walled, room, 1.0)
    low, high = latent, room - latent
    (near_low, beyond_low), (near_high, beyond_high) = _softplus(low), _softplus(high)
    rounding = near_low - near_high
    above = xp.where(low < 0, 0.0, xp.where(high < 0, room, low)) + rounding
    below = xp.where(high < 0, 0.0, xp.where(low < 0, room, high)) - rounding
    log_above, log_below = xp.log(above), xp.log(below)
    out_low, out_high = near_low + beyond_low, near_high + beyond_high  # minus log logistics
    log_slope = xp.log(room * (1 - xp.exp(-room))) - out_low - out_high - log_above - log_below
    slope = xp.exp(log_slope)
    gradient = xp.exp(-out_high) - xp.exp(-out_low) - (below - above) / room * slope
    found, plain = (log_above - log_below, slope, log_slope, gradient), (latent, 1.0, 0.0, 0.0)
    return tuple(xp.where(walled, *pair) for pair in zip(found, plain, strict=True))


def _softplus(x: Any) -> tuple[Any, Any]:
    """Return the two parts of ln(1 + exp(-x)): what rounds its corner, and max(-x, 0)."""
    xp = x.__array_namespace__()
    return xp.log1p(xp.exp(-xp.abs(x))), xp.where(x < 0, -x, 0.0)


def from_logit(logit: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Undo `to_logit`."""
    above, below = (np.where(room > 0, room, 1.0) * special.expit(x) for x in (logit, -logit))
    return np.where(room > 0, above + np.log(np.expm1(-above) / np.expm1(-below)), logit)
