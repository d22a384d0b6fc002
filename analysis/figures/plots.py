"""The figures of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from matplotlib.figure import Figure

from epiloop.analysis.estimates.paths import TOTAL, totals
from epiloop.analysis.estimates.totals import ALL_REGIONS, series_in, totals_table
from epiloop.analysis.figures.charts import daily_draws, fit_charts, scenario_charts
from epiloop.analysis.figures.drawing import plot_charts, plot_parameters, plot_totals
from epiloop.analysis.figures.priors import against_priors
from epiloop.analysis.figures.series import plot_series
from epiloop.analysis.forecasting.forecast import extended, forecasts
from epiloop.analysis.forecasting.scenarios_toml import ScenarioLike, find_scenario
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import DateLike
from epiloop.inference.posterior import Posterior
from epiloop.models.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Plots:
    """Each method returns a matplotlib figure, whose `savefig` writes PNG, SVG or PDF."""

    _problem: Problem
    _posterior: Posterior

    def totals(self) -> Figure:
        """Each region's true against its reported totals.

        Returns
        -------
        Figure
            A panel for cases, and one for deaths.

        Examples
        --------
        >>> epiloop.open_run("runs/demo").plot.totals().savefig("totals.png")
        """
        table = totals_table(self._problem, self._posterior)
        if not series_in(table):
            raise InputError(f"The {self._problem.model.name} model has no true totals.")
        return plot_totals(table, series_in(table), self._label)

    def region(self, name: str) -> Figure:
        """A region's fit to the reports, true infections and deaths, R_E, IFR and contacts.

        For a model with a `Timeline`, its fit to each series.

        Parameters
        ----------
        name
            The region's name or code.

        Returns
        -------
        Figure
            A panel for each of those that the model has.

        Examples
        --------
        >>> figure = epiloop.open_run("runs/two").plot.region("Brisca")
        """
        if self._problem.model.timeline:
            key = self._problem.panel.find(name)
            return plot_series(self._problem, self._posterior, key, self._title(key))
        problem, key = self._only(name)
        charts = fit_charts(problem, self._posterior, daily_draws(problem, self._posterior))
        return plot_charts(charts[key], self._title(key))

    def parameters(self, name: str) -> Figure:
        """A region's parameters against their priors.

        Parameters
        ----------
        name
            The region's name or code.

        Returns
        -------
        Figure
            A row for each parameter.

        Examples
        --------
        >>> figure = epiloop.open_run("runs/two").plot.parameters("Brisca")
        """
        key, table = self._problem.panel.find(name), against_priors(self._problem, self._posterior)
        return plot_parameters(table[table["region"] == key], self._title(key))

    def scenarios(
        self,
        scenarios: Sequence[ScenarioLike],
        until: DateLike | None = None,
        region: str | None = None,
    ) -> Figure:
        """Cases and deaths under the baseline and each scenario, in a region or in all.

        Parameters
        ----------
        scenarios
            Each as for `Fit.forecast`.
        until
            The last day; by default that of the data.
        region
            Its name or code; by default the total.

        Returns
        -------
        Figure
            With a line and an interval for each scenario.

        Examples
        --------
        >>> figure = epiloop.open_run("runs/demo").plot.scenarios(["vaccination"], "2021-01-31")
        """
        problem, key = (self._problem, TOTAL) if region is None else self._only(region)
        names = [scenarios] if isinstance(scenarios, str) else scenarios
        chosen = {s.name: s for s in map(find_scenario, ("baseline", *names))}
        runs = forecasts(extended(problem, until), self._posterior, list(chosen.values()))
        charts = scenario_charts(problem, dict(zip(chosen, map(totals, runs), strict=True)), key)
        return plot_charts(charts, self._title(key))

    def _only(self, name: str) -> tuple[Problem, str]:
        panel = self._problem.panel.select([name])
        return replace(self._problem, panel=panel), panel.regions[0]

    @property
    def _label(self) -> str:
        """What every title must add about the data and the method."""
        true = {
            "synthetic": self._problem.panel.synthetic,
            "approximate": self._posterior.approximate,
        }
        words = ", ".join(word for word in true if true[word])
        return words and f" ({words})"

    def _title(self, key: str) -> str:
        names = self._problem.panel.constants["name"]
        return (ALL_REGIONS if key == TOTAL else names[key]) + self._label
