"""Numbers as people read them, for the terminal, figures and pages alike."""

import math
from typing import Any

import numpy as np

_LARGE = ((1e9, "B"), (1e6, "M"), (1e3, "k"))


def number(value: Any) -> str:
    """Return three significant digits, or the whole number if it is large; nothing for NaN."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def short(value: float) -> str:
    """Return three significant digits, with k, M or B for thousands, millions or billions."""
    rounded = float(f"{value:.3g}")
    for size, letter in _LARGE:
        if size <= abs(rounded) < math.inf:
            return f"{rounded / size:g}{letter}"
    return number(value)


def interval(lower: float, upper: float) -> str:
    """Return `lower to upper`, or nothing where there is no interval."""
    return f"{short(lower)} to {short(upper)}" if lower < upper else ""
