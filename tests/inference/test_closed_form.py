"""The optimiser, both samplers and the numpyro model, on a posterior that is known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from epiloop import InputError
from epiloop.inference.diagnostics.agreement import agreement
from epiloop.inference.diagnostics.verdict import diagnose, summarise
from epiloop.inference.run import infer
from epiloop.inference.settings import Settings
from epiloop.models.choices.settings import with_priors
from epiloop.models.priors.prior import SIGMA_SHAPE, Prior


@pytest.fixture(scope="module")
def fits(lines):
    settings = Settings(draws=500, warmup=100, restarts=0, shared="sample")
    return {
        "nuts": infer(lines.problem(), settings),
        "demc": infer(lines.problem(), replace(settings, method="demc", draws=300, warmup=50)),
    }


def test_the_optimiser_finds_the_joint_peak(lines):
    problem = lines.problem()
    mean, covariance = lines.exact(problem)
    best = infer(problem, Settings("map", restarts=0)).best
    assert (np.abs(lines.flat(best) - mean) < 0.02 * np.sqrt(np.diag(covariance))).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "demc"])
def test_a_sampler_recovers_the_means_and_variances(lines, fits, method):
    lines.assert_exact(fits[method], lines.problem())
    assert diagnose(fits[method]).converged


@pytest.mark.slow
def test_agreement_tells_like_posteriors_from_shifted_or_wider_ones(fits):
    assert agreement(fits["nuts"], fits["demc"]).agree
    draws = fits["demc"].draws
    level, centre = draws["level"], draws["level"].mean(["chain", "draw"])
    for wrong in (level + 0.3, centre + 2 * (level - centre)):
        result = agreement(fits["nuts"], replace(fits["demc"], draws=draws.assign(level=wrong)))
        assert not result.agree and "R0" in result.verdict


def test_a_users_own_totals_are_summed_over_regions_unless_they_are_ratios(lines):
    def rates(v):
        changes, others = lines.rates(v)
        return changes, others | {"beds": 2 * v.level, "odds": v.level, "share": v.level / 100}

    problem = lines.problem()
    model = replace(problem.model, rates=rates, totals=("beds", "odds", "share"), ratios=("odds",))
    fit = infer(replace(problem, model=model), Settings("map", restarts=0))
    overall = summarise(fit).query("region == '' and variable in @model.totals")
    assert overall["variable"].tolist() == ["beds"]
    assert overall["best"].item() == pytest.approx(2 * float(fit.best["level"].sum()))


def test_held_values_are_constants_and_condition_the_rest(lines):
    problem = lines.problem()
    fit = infer(problem, Settings(draws=400, warmup=60, restarts=0, shared="published"))
    assert fit.held == {"curve": 0.5, "mean_slope": 0}
    assert not fit.held.keys() & fit.draws.keys()
    mean, covariance = lines.exact(problem)
    gain = covariance[:9, 9:] @ np.linalg.inv(covariance[9:, 9:])
    draws = lines.flat(fit.draws.assign(dict.fromkeys(fit.held, fit.draws["mean_level"] * 0)))[
        ..., :9
    ]
    given = mean[:9] + gain @ ([0, 0.5] - mean[9:]), covariance[:9, :9] - gain @ covariance[9:, :9]
    lines.assert_within_monte_carlo_error(draws, *given)


def test_linear_response_gives_held_totals_the_width_of_the_exact_posterior(lines):
    problem = lines.problem(8)
    # The total of a longer run depends on the shared curve far more than the data's own days do.
    model = replace(problem.model, rates=lines.rates_with_a_distant_total)
    settings = Settings(draws=150, warmup=40, restarts=0, shared="estimate")
    fit = infer(replace(problem, model=model), settings)
    weights = np.r_[np.full(8, 11.0), np.zeros(10), 8 * 11 * 9.0]
    exact = np.sqrt(weights @ lines.exact(problem)[1] @ weights)
    held, wide = (float(x.draws["true_cases"].sum("region").std()) for x in (fit, fit.widened()))
    assert held < exact / 5 and wide == pytest.approx(exact, rel=0.15)
    assert "linear response" in diagnose(fit).verdict


def test_an_estimated_sigma_finds_the_spread_of_the_regions(lines):
    problem = lines.problem(15)
    level, *others = problem.model.parameters
    model = replace(problem.model, parameters=(replace(level, sigma=None), *others))
    pooled = replace(problem, model=with_priors(model, pool=True))
    fit = infer(pooled, Settings(draws=100, warmup=40, restarts=0, shared="estimate"))
    # The data all but fix each level, and with the mean integrated out σ² is inverse gamma.
    squares = 15 * float(problem.panel.series["cases"].mean("date").var())
    scale = Prior(pooled).sigma_scale[0] + squares / 2
    exact = stats.invgamma(SIGMA_SHAPE + 14 / 2, scale=scale).median() ** 0.5
    assert float(fit.draws["sigma_level"].median()) == pytest.approx(exact, rel=0.06)


@pytest.mark.slow
def test_a_stuck_chain_is_named_and_the_verdict_is_plain(fits):
    draws = fits["nuts"].draws.copy(deep=True)
    draws["level"].loc[{"chain": 0, "region": "R2"}] += 3
    result = diagnose(replace(fits["nuts"], draws=draws))
    assert not result.converged and result.at_fault == ["R2"]
    assert "NOT CONVERGED" in result.verdict and "R2" in result.verdict


def test_a_region_whose_solve_fails_is_named_and_the_others_keep_their_result(lines):
    fit = infer(lines.problem(broken=["R1"]), Settings(draws=20, restarts=0, shared="published"))
    assert list(fit.failed) == ["R1"] and "R1 has no result" in diagnose(fit).verdict
    levels = summarise(fit).query("variable == 'level'").set_index("region")["mean"]
    assert levels.isna().to_dict() == {"R0": False, "R1": True, "R2": False, "R3": False}
    with pytest.raises(InputError, match="No region can be fitted"):
        infer(lines.problem(1, broken=["R0"]), Settings("map"))


@pytest.mark.slow
def test_one_region_can_be_fitted(lines):
    problem = lines.problem(1)
    fit = infer(problem, Settings(draws=900, warmup=80, restarts=0))
    lines.assert_within_monte_carlo_error(lines.flat(fit.draws), *lines.exact(problem))
