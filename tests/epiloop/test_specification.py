"""A model on its data, before it is fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import epiloop
from epiloop import Constant, Model, Parameter, Timeline

LINE = Model(
    "line",
    (
        Parameter("slope", "m/s", 0.01, 100, 1, "log10"),
        Parameter("offset", "m", -50, 50, 1, sigma=2.0, mean_sd=3.0),
        Parameter("noise", "m", 0.5, 9, 2, shared=True, sd=1.0),
    ),
    start=lambda v: {"height": v.offset},
    rates=lambda v: ({"height": v.slope * v.gain}, {}),
    observed=(epiloop.models.measurement.normal("seen", "height", "noise"),),
    constants=(Constant("gain", "ratio", 1.0),),
    timeline=Timeline("seconds"),
    time_step=1,
)
TABLE = pd.DataFrame(
    {"region": np.repeat(["a", "b"], 4), "time": [0, 1, 2, 3] * 2, "seen": [1, 3, 4, 7, 0, 1, 1, 2]}
)
UNIFORM = {"distribution": "Uniform", "low": 1.0, "high": 3.0}


@pytest.fixture(scope="module")
def spec():
    return epiloop.specify(TABLE, model=LINE)


def test_the_priors_are_those_in_the_record(spec):
    assert spec.parameters["prior"].tolist() == [
        "uniform in log10",
        "normal(mean_offset, 2)",
        "normal(2, 1)",
    ]
    shares, priors = np.array([0.025, 0.5, 0.975]), spec.priors
    np.testing.assert_allclose(priors.loc["b", "slope"], 10 ** (4 * shares - 2))
    np.testing.assert_allclose(priors.loc["", "noise"], stats.truncnorm.ppf(shares, -1.5, 7, 2))
    both = stats.norm.ppf(shares, 1, np.hypot(2, 3))  # the mean's width, and the regions' about it
    np.testing.assert_allclose(priors.loc["a", "offset"], both, atol=0.3)
    np.testing.assert_allclose(
        priors.loc["", "mean_offset"], stats.norm.ppf(shares, 1, 3), atol=0.3
    )


def test_a_users_changes_show_in_the_tables_and_the_density():
    spec = epiloop.specify(
        TABLE, model=LINE, set={"gain": 2, "noise": 3}, priors={"slope": {"b": UNIFORM}}
    )
    assert spec.parameters["prior"]["slope"] == "uniform in log10; in b Uniform(low=1, high=3)"
    np.testing.assert_allclose(spec.bounds.xs("slope", level=1), [[0.01, 100], [1, 3]])
    np.testing.assert_allclose(spec.priors.loc["b", "slope"], [1.05, 2, 2.95], rtol=1e-3)
    assert spec.constants.loc[""].query("changed")["value"].to_dict() == {"gain": 2, "noise": 3}
    assert np.isfinite(spec.log_density())
    assert np.isinf(spec.log_density_terms({"slope": 5})["prior"]).tolist() == [False, True, False]


def test_the_log_density_is_the_closed_form_up_to_a_constant(spec):
    def both(slope, offset, mean, noise):
        own = {"slope": ("region", slope), "offset": ("region", offset)}
        point = xr.Dataset(own | {"mean_offset": mean, "noise": noise}, {"region": ["a", "b"]})
        expected = np.ravel(np.array(offset)[:, None] + np.outer(slope, range(4)))
        exact = stats.norm.logpdf(TABLE["seen"], expected, noise).sum()
        exact += stats.norm.logpdf([*offset, mean, noise], [mean, mean, 1, 2], [2, 2, 3, 1]).sum()
        return np.array([spec.log_density(point), exact])

    ours, exact = both([2, 0.5], [1, 0], 0.3, 1.0) - both([1, 3], [-2, 4], 5.0, 2.5)
    assert ours == pytest.approx(exact, abs=1e-8)
    with pytest.raises(epiloop.InputError, match="outside its bounds"):
        spec.log_density({"slope": 200})


def test_the_density_is_the_one_that_a_fit_climbs(toy, run):
    terms = epiloop.specify(toy.file, smooth="none", model=toy.model).log_density_terms(run)
    np.testing.assert_allclose(terms.sum(axis=1)[:-1], run.posterior.best["log_density"], rtol=1e-7)


def test_the_prior_predictive_follows_its_own_parameters(spec):
    draws = spec.prior_predictive(400, seed=1)
    errors = (draws["seen"] - draws["offset"] - draws["slope"] * draws["time"]) / draws["noise"]
    assert stats.kstest(errors.values.ravel(), "norm").pvalue > 0.01
    (axes,) = spec.plot_prior("b", draws=400, seed=1).axes
    median, data = (line.get_ydata() for line in axes.lines)
    np.testing.assert_allclose(median, draws["seen"].sel(region="b").median("draw"), rtol=1e-6)
    assert data.tolist() == [0, 1, 1, 2]
    with pytest.raises(epiloop.InputError, match="draws"):
        spec.prior_predictive(0)


def test_bad_input_is_refused_at_once():
    with pytest.raises(epiloop.InputError, match="gain"):
        epiloop.specify(TABLE, model=LINE, set={"gian": 2})


def test_a_notebook_shows_users_text_as_text(toy, run):
    named = epiloop.specify(TABLE, model=replace(LINE, name="<img>"))._repr_html_()
    assert "&lt;img&gt;" in named and "normal(mean_offset, 2)" in named
    without_model = epiloop.open_run(run.folder)
    results = epiloop.Results({"a": pd.DataFrame({"<img": toy.names})}, {}, toy.names)
    for thing in (run, run.panel, without_model, results):
        page = thing._repr_html_()
        assert "<img" not in page and "&lt;img src=x onerror=alert(1)&gt; $$a_$$" in page
        assert "mathjax_ignore" in page
    assert "NOT CONVERGED" in run._repr_html_()
    assert f"{run.totals()['true_cases'].iloc[-1]:,.0f}" in run._repr_html_()
