"""Where a user's data and choices become a `Problem`, once."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict, Unpack

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.holidays import Holidays
from epiloop.data_pipeline.panel import Panel
from epiloop.data_pipeline.reading.records import Default
from epiloop.models.choices.catalogue import find_model
from epiloop.models.choices.recipe import Recipe, plain_changes, usable_problem
from epiloop.models.priors.prior import Prior
from epiloop.models.priors.user_priors import Priors, plain_priors, with_user_priors
from epiloop.models.problems.problem import Problem
from epiloop.models.record import Model


class Choices(TypedDict, total=False):
    """The options of `fit` that a `Recipe` keeps under the same names."""

    solver: str
    likelihood: str
    sigma: str
    sigma_scale: float
    pool: bool


class SetUp(NamedTuple):
    """A problem, the choices that would make it again, and what it was made of."""

    problem: Problem
    recipe: Recipe
    left_out: dict[str, str]
    """Why each region of `panel` that the problem lacks cannot be fitted."""
    record: Model
    panel: Panel
    until: Any = None
    """The last day of data that the user asked for."""


def set_up(
    model: str | Model | None,
    read: Callable[[Model], Panel],
    *,
    like: Recipe | None = None,
    set: Mapping[str, Any] | None = None,
    disease: StrPath | None = None,
    weeks: int | None = None,
    holidays: Holidays = None,
    begun: Mapping[str, Any] | None = None,
    priors: Priors = None,
    **choices: Unpack[Choices],
) -> SetUp:
    """Change a model as the user asks, read its data, and put it on the regions that it can fit.

    Parameters
    ----------
    read
        Return the data for the changed record, on which their smoothing and evidence depend.
    like
        An earlier run's recipe. Its model and options stay, and `set` and `choices` amend it.
    begun
        The options of a fit that is to be carried on, whose edition of the equations stays.
    """
    if isinstance(choices.get("solver"), Default):
        del choices["solver"]  # nobody asked for one, so it is the model's own
    if like is None:
        model = model or "nations"
        if (given := find_model(model)).source and not given.parameters:
            raise InputError("A fit needs both --voc FILE.voc and --payoff FILE.vpd.")
        options: dict[str, Any] = {"disease": disease, "weeks": weeks, "holidays": holidays}
        for option in given.options if begun is not None else ():
            if option.name == "edition":
                options["edition"] = (begun or {}).get("edition", option.earlier)
        recipe = Recipe.of(model, set, options, **choices)
    else:
        recipe = replace(like, **choices)
        recipe = replace(recipe, set={**like.set, **plain_changes(recipe.record(model), set or {})})
    record = recipe.record(model)
    if record.source and recipe.solver != record.solver:
        raise InputError("Give a Vensim model's solver to `read_vensim`.")
    panel = read(record)
    if plain := plain_priors(priors, record, panel):
        recipe, record = replace(recipe, priors=plain), with_user_priors(record, plain)
    problem, left_out = usable_problem(record, panel, recipe.solver)
    if plain:
        prior = Prior(problem)  # refuses a prior with no mass between the bounds
        for caution in (*prior.by_region.cautions, *prior.by_shared.cautions):
            logging.getLogger("epiloop").warning("%s", caution)
    return SetUp(problem, recipe, left_out, record, panel)
