"""The variational method, where the posterior is normal and its guide can be exact."""

import arviz
import numpy as np
import pytest
from scipy import stats

import epiloop
from epiloop.inference.diagnostics.pareto import pareto_k
from epiloop.inference.diagnostics.verdict import diagnose
from epiloop.inference.run import infer
from epiloop.inference.settings import Settings
from epiloop.inference.variational import _clipped_by_region
from epiloop.models import burden


def test_the_guides_find_each_regions_normal_given_what_is_held(lines):
    problem = lines.problem()
    fit = infer(problem, Settings("svi", restarts=0, draws=500))
    mean, covariance = lines.exact(problem)
    assert set(fit.held) == {"mean_level", "mean_slope", "curve"}
    given = np.linalg.inv(np.linalg.inv(covariance)[:8, :8])
    draws = np.concatenate([fit.draws["level"], fit.draws["slope"]], -1).reshape(-1, 8)
    scores = (draws - mean[:8]) @ np.linalg.inv(np.linalg.cholesky(given)).T
    np.testing.assert_allclose(scores.mean(0), 0, atol=0.2)
    np.testing.assert_allclose(np.cov(scores.T), np.eye(8), atol=0.2)
    found = diagnose(fit)
    assert fit.approximate and found.status == "approximate" and not found.converged
    assert (found.by_region["pareto_k"] < 0.5).all()


@pytest.mark.slow
def test_a_guide_that_is_too_narrow_is_named(lines):
    found = diagnose(infer(lines.problem(), Settings("svi", restarts=0, warmup=1)))
    assert (found.by_region["pareto_k"] > 0.5).all() and "Pareto k" in found.verdict


@pytest.mark.slow
def test_a_total_that_is_too_narrow_is_named_whatever_pareto_k_says(shared):
    fits = [
        epiloop.fit("nations-2020", model=burden.build(edition=1), regions=["ESP"], method=method)
        for method in ("svi", "nuts")
    ]
    quick, exact = (float(np.log(x.posterior.draws["true_cases"]).std()) for x in fits)
    assert quick < 0.8 * exact and "as wide as" in fits[0].diagnostics.reasons["ESP"]


def test_one_regions_failed_or_huge_gradient_leaves_the_others_alone():
    shift = np.array([[1.0, 2.0], [np.nan, 1.0], [1e15, 0.0]])
    clipped = _clipped_by_region({"shift": shift, "lower": np.ones((3, 2, 2))})
    np.testing.assert_allclose(clipped["shift"], [[1, 2], [0, 0], [5 * 2**0.5, 0]], rtol=1e-6)
    assert clipped["lower"][0].sum() == 4 and not clipped["lower"][1].any()


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning:arviz")
@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_k_finds_the_shape_of_a_tail(shape):
    log_ratios = np.log(stats.genpareto(shape).rvs(200_000, np.random.default_rng(0)))
    assert pareto_k(log_ratios) == pytest.approx(shape, abs=0.12)
    if hasattr(arviz, "psislw"):
        assert pareto_k(log_ratios) == pytest.approx(arviz.psislw(log_ratios)[1], abs=1e-6)


@pytest.mark.parametrize("log_ratios", [np.arange(9.0), np.full(99, -np.inf), np.arange(99) * 1e3])
def test_pareto_k_is_infinite_where_no_tail_can_be_fitted(log_ratios):
    assert pareto_k(log_ratios) == np.inf
