"""The templates of the reports and the simulator, which share their styles and their parts."""

from functools import cache

import jinja2
import pandas as pd

from epiloop.analysis.estimates.rounding import rounded
from epiloop.analysis.report import svg
from epiloop.analysis.wording import number, short


@cache
def template(name: str) -> jinja2.Template:
    """Return a template of any page. All that it prints is escaped."""
    folders = ("epiloop.analysis.report", "epiloop.analysis.explore", "epiloop.analysis.hubs")
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(folder, ".") for folder in folders]),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "short": short}
    environment.globals |= {"rounded": rounded, "WIDTH": svg.WIDTH, "HEIGHT": svg.HEIGHT}
    environment.tests |= {"known": pd.notna}
    return environment.get_template(name)
