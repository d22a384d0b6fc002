import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from epiloop.models import numerics
from epiloop.models.likelihood import NEGATIVE_BINOMIAL
from epiloop.models.quantities import Values


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("ours", "exact", "x", "tolerance"),
    [
        (numerics.log, np.log, np.geomspace(1e-300, 1e300, 2000), 1e-15),
        (numerics.log1p, np.log1p, np.geomspace(1e-20, 1e9, 500), 1e-15),
        (numerics.any_event, lambda x: -np.expm1(-x), np.geomspace(1e-12, 50, 500), 1e-14),
        (numerics.log_gamma, special.gammaln, np.geomspace(3, 1e9, 500), 1e-12),
    ],
)
def test_vector_functions_equal_the_library_ones(ours, exact, x, tolerance):
    np.testing.assert_allclose(jax.jit(ours)(x), exact(x), rtol=tolerance)


def test_a_divisor_below_a_millionth_counts_as_zero_and_keeps_the_gradient_finite():
    bottom = jnp.array([0.0, 9e-7, -9e-7, 2e-6])
    np.testing.assert_allclose(numerics.ratio(1.0, bottom, 7.0), [7, 7, 7, 5e5])
    assert np.isfinite(jax.grad(lambda b: numerics.ratio(1.0, b).sum())(bottom)).all()


@pytest.mark.parametrize("step", [1.0, 0.25, 1 / 3, 1 / 64])
@pytest.mark.parametrize("sudden", [True, False])
def test_exactly_one_person_arrives(step, sudden):
    time = jnp.arange(0, 20, step)[:, None]
    rate = numerics.arrival_rate(time, jnp.array([7.1, 10.37]), step, sudden=sudden)
    np.testing.assert_allclose(rate.sum(0) * step, 1.0, rtol=1e-12)


def test_an_arrival_on_the_grid_fires_in_the_step_before():
    rate = numerics.arrival_rate(jnp.array([125.0, 125.25, 125.5]), 125.5, 0.25, sudden=True)
    assert rate.tolist() == [0, 4, 0]


def test_the_negative_binomial_is_scipys_and_ignores_unused_days():
    counts = np.array([[0.0], [3.0], [250_000.0], [np.nan]])
    mean, v = np.array([[0.5], [9.0], [2e5], [1.0]]), Values(dispersion=jnp.array([0.2]))
    data = NEGATIVE_BINOMIAL.prepare(counts, np.isfinite(counts))
    expected = np.nan_to_num(stats.nbinom.logpmf(counts, 5, 1 / (1 + 0.2 * mean)))
    np.testing.assert_allclose(NEGATIVE_BINOMIAL.log_density(v, mean, data), expected, atol=1e-8)


def test_drawn_reports_have_the_stated_variance_and_survive_extreme_means():
    mean = np.tile([0.0, 40.0, 2e9], (20_000, 1))
    drawn = NEGATIVE_BINOMIAL.sample(np.random.default_rng(0), Values(dispersion=0.1), mean, mean)
    assert np.isfinite(drawn).all() and (drawn >= 0).all()
    np.testing.assert_allclose(drawn.var(0), [0, 40 + 0.1 * 40**2, 0.1 * 4e18], rtol=0.05)
