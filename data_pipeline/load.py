"""Any DATA to a `Panel`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from . import vensim
from .datasets import DATASETS, NATIONS_INPUTS, fetch
from .errors import InputError
from .files import DateLike, StrPath
from .panel import Panel


def load(
    data: StrPath | pd.DataFrame | Panel,
    *,
    regions: Sequence[str] | None = None,
    until: DateLike | None = None,
) -> Panel:
    """Return the panel for a data set's name, a file, a folder, a DataFrame or a panel."""
    if isinstance(data, Panel):
        panel = data
    elif isinstance(data, str) and data in DATASETS:
        panel = _named(data)
    elif not isinstance(data, pd.DataFrame) and Path(data).is_dir():
        panel = vensim.read_vensim_folder(data)
    else:
        from .prepare import prepare

        return prepare([data], None, regions=regions, until=until)
    return panel.select(regions, until)


def _named(name: str) -> Panel:
    if name != "nations-2020":
        from .companions import LOADERS

        return LOADERS[name]()
    for stem in ("FlowData", "FormattedData", "TestData", "ConstantData"):
        folder = fetch(name, f"{NATIONS_INPUTS}/{stem}_20201220.csv").parent
    with suppress(InputError):  # a fit does without the published estimates
        fetch(name, f"{NATIONS_INPUTS}/Updated_20201220.out")
    return replace(vensim.read_vensim_folder(folder), name=name)
