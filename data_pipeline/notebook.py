"""What a notebook shows of an object: a heading, sentences and tables, all of it as plain text."""

from html import escape
from numbers import Real

import pandas as pd

_ROWS = 40


def _table(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, Real) and not isinstance(value, bool):
            large = 1000 <= abs(float(value)) < 1e15
            return "" if pd.isna(value) else format(value, ",.0f" if large else ".4g")
        return "" if value is None or value is pd.NaT else str(value).removesuffix(" 00:00:00")

    long = len(table) > _ROWS  # its last row is often the total
    shown = (table.iloc[[*range(_ROWS - 1), -1]] if long else table).astype(object).map(cell)
    if long:
        shown.iloc[-2] = "…"
    with pd.option_context("display.max_colwidth", None):
        text = shown.to_html(index=False, escape=True, border=0)
    return text + f"<p>{len(table):,} rows in all.</p>" * long


def as_html(heading: str, *parts: str | pd.DataFrame) -> str:
    """Return the parts in order. Neither a browser nor MathJax takes a user's text for markup."""
    body = (f"<p>{escape(x)}</p>" if isinstance(x, str) else _table(x) for x in parts)
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(heading)}</strong></p>{''.join(body)}</div>"
    )
