"""Fixed and users' priors, against scipy's densities and posteriors found by quadrature."""

import json
import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats

from epiloop import InputError, Parameter, load
from epiloop._setting_up import set_up
from epiloop.models import seirb
from epiloop.models.backends.native.slots import Scan
from epiloop.models.numpyro_bridge.numpyro_model import numpyro_model
from epiloop.models.priors.prior import Hyper, Prior, prior_draws
from epiloop.models.priors.user_priors import plain_priors, with_user_priors
from epiloop.models.walks import Walk

SHIFTED = dist.TransformedDistribution(dist.Beta(2, 3), dist.transforms.AffineTransform(40, 20))
CASES = [
    (dist.Normal(45, 3), stats.norm(45, 3)),
    (dist.LogNormal(3.8, 0.3), stats.lognorm(0.3, scale=np.exp(3.8))),
    (dist.Gamma(50, 1.2), stats.gamma(50, scale=1 / 1.2)),
    (dist.Cauchy(33, 1e-3), stats.cauchy(33, 1e-3)),
    (dist.Uniform(10, 30), stats.uniform(10, 20)),
    (dist.TruncatedNormal(40, 5, low=38), stats.truncnorm(-0.4, np.inf, 40, 5)),
    (SHIFTED, stats.beta(2, 3, 40, 20)),
]


def with_priors(problem, priors, **changes):
    level, *others = problem.model.parameters
    model = replace(problem.model, parameters=(replace(level, **changes), *others))
    stored = json.dumps(plain_priors(priors, model, problem.panel), allow_nan=False)
    assert plain_priors(json.loads(stored), model, problem.panel) == json.loads(stored)
    return replace(problem, model=with_user_priors(model, json.loads(stored)))


@pytest.mark.parametrize("scale", ["linear", "log10"])
@pytest.mark.parametrize(("ours", "theirs"), CASES)
def test_a_prior_is_a_density_of_values_cut_at_the_bounds(lines, ours, theirs, scale):
    prior = Prior(with_priors(lines.problem(), {"level": {"R1": ours}}, scale=scale))
    region, shares = np.ones(9, int), np.linspace(0.02, 0.98, 9)[:, None]
    position = prior.box.take(region).position(prior.quantile(shares, region, prior.typical))
    position[:, 1] = 0
    given = prior.given(region, prior.typical)
    value, slope = given.box.value(position)[:, 0], given.box.value_slope(position)[:, 0]
    below, above = theirs.cdf([20, 80])
    np.testing.assert_allclose((theirs.cdf(value) - below) / (above - below), shares[:, 0], 0, 1e-3)
    density, gradient = given.log_density(position)
    assert np.ptp(density - theirs.logpdf(value) - np.log(slope)) < 1e-8
    up, down = (given.log_density(position + np.array([h, 0]))[0] for h in (1e-8, -1e-8))
    np.testing.assert_allclose(gradient[:, 0], (up - down) / 2e-8, rtol=1e-4, atol=1e-3)
    assert prior.tied[:, 0].tolist() == [True, False, True, True]


def test_native_code_gives_the_density_of_numpy(lines):
    priors = {"R0": dist.Gamma(50, 1.2), "R1": dist.StudentT(4, 50, 2), "R2": dist.Gamma(9, 0.2)}
    prior, region = Prior(with_priors(lines.problem(), {"level": priors})), np.arange(8) % 4
    given = prior.given(region, Hyper(*(np.tile(x, (8, 1)) for x in prior.typical)))
    position = np.random.default_rng(0).normal(size=(8, 2))

    def step(position, lane):
        density, gradient = lane.log_density(position)
        return gradient, density[None]

    scan = Scan(step, jax.tree.map(lambda x: x[:, None], given), 2, 8)
    for lane in range(8):
        scan.assign(lane, lane)
    gradient, density = scan(position)
    assert scan._loop.native and len(given.terms) == 2
    np.testing.assert_allclose(density[:, 0, 0], given.log_density(position)[0], rtol=1e-11)
    np.testing.assert_allclose(gradient, given.log_density(position)[1], rtol=1e-9)


def test_draws_follow_fixed_shared_and_pooled_priors(lines):
    problem = with_priors(lines.problem(), {"curve": dist.Laplace(3, 0.5)}, sigma=None, sd=4.0)
    draws = prior_draws(problem, np.random.default_rng(0), 2000).isel(chain=0)
    assert "mean_level" not in draws
    for found, expected in (
        (draws["level"][:, 2], stats.norm(50, 4)),
        (draws["curve"], stats.laplace(3, 0.5)),
        (draws["mean_slope"], stats.truncnorm(-2, 2, 0, 10)),
        (draws["slope"][:, 0] - draws["mean_slope"], stats.norm(0, 0.01)),
    ):
        assert stats.kstest(found, expected.cdf).pvalue > 0.001
    held = prior_draws(problem, np.random.default_rng(0), 5, held={"mean_slope": 7.0})
    assert "mean_slope" not in held and abs(held["slope"] - 7).max() < 0.1


def drawn(problem, by, names, count=3000):
    if by == "numpy":
        draws = prior_draws(problem, np.random.default_rng(0), count).isel(chain=0)
    else:
        with jax.enable_x64(True):
            sampler = Predictive(
                numpyro_model(problem), num_samples=count, return_sites=names, parallel=True
            )
            draws = jax.jit(sampler)(jax.random.key(0))
    return [np.asarray(draws[name]) for name in names]


@pytest.mark.parametrize("by", ["numpy", "numpyro"])
def test_a_cut_that_is_not_normalised_pulls_the_drawn_mean_and_sigma(lines, by):
    """The fitted prior is the uncut one, given that all four regions fall within the bounds."""
    problem = with_priors(lines.problem(), {}, typical=21, sigma="estimated")
    rng = np.random.default_rng(1)
    mean, sigma = rng.normal(21, 15, 100_000), np.sqrt(3**2 / rng.gamma(1, size=100_000))
    levels = rng.normal(mean, sigma, (4, len(mean)))
    kept = (abs(np.r_[levels, mean[None]] - 50) < 30).all(axis=0)
    found = drawn(problem, by, ["mean_level", "sigma_level", "level"])
    for ours, theirs in zip((*found[:2], found[2][:, 0]), (mean, sigma, levels[0]), strict=True):
        assert stats.ks_2samp(ours, theirs[kept]).pvalue > 0.001


@pytest.mark.parametrize("by", ["numpy", "numpyro"])
def test_drawn_steps_have_their_walks_tails_and_estimated_size(lines, by):
    size = Parameter("size", "people", 0.01, 0.1, 0.1, "log10")
    model = replace(
        lines.MODEL,
        parameters=(*lines.MODEL.parameters, size),
        walks=(Walk("drift", 7, "size", tails=3),),
    )
    steps, sizes = drawn(replace(lines.problem(), model=model), by, ["drift_2020_03_07", "size"])
    assert stats.kstest((steps / sizes).ravel(), stats.t(3).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"level": dist.Normal(6.74, 5)}, "level has 99.6% of its mass outside.*20 to 80"),
        ({"curve": dist.Gamma(50, 1)}, "curve has over 99.9% of its mass outside its bounds, -20"),
        ({"level": dist.Normal(20, 5)}, None),
        ({"level": dist.TruncatedNormal(6.74, 5, low=20)}, None),
    ],
)
def test_a_prior_that_lies_mostly_outside_the_bounds_is_warned_of(lines, caplog, given, words):
    panel = lines.problem().panel
    set_up(lines.MODEL, lambda _: replace(panel, constants=1e6 * panel.constants), priors=given)
    assert len(caplog.messages) == bool(words)
    assert not words or re.search(words, caplog.text)


def test_a_file_and_python_give_the_same_plain_form(lines, tmp_path):
    problem, path = lines.problem(), tmp_path / "priors.toml"
    path.write_text(
        '[[prior]]\nparameter = "Level"\nregions = ["R2", "r0"]\n'
        'distribution = "Gamma"\nrate = 0.3\nconcentration = 15\n'
    )
    gamma = dist.Gamma(jax.numpy.asarray(15.0), np.float32(0.3))
    from_file, from_python = (
        plain_priors(x, problem.model, problem.panel)
        for x in (path, {"level": {"R0": gamma, "R2": gamma}})
    )
    assert from_file == from_python and len(from_file) == 2


def test_one_file_serves_any_part_of_the_data(lines):
    problem, priors = lines.problem(), {"level": dict.fromkeys(["r0", "R1"], dist.Normal(50, 1))}
    (table,) = plain_priors(priors, problem.model, problem.panel.select(["R1", "R2"]))
    assert table["regions"] == ["R1"]


def test_the_manuals_file_and_dictionary_are_the_same_priors(shared, tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "priors.md").read_text("utf-8")
    text, code = (re.search(rf"```{x}[^\n]*\n(.*?)```", page, re.S)[1] for x in ("toml", "python"))
    (path := tmp_path / "priors.toml").write_text(text)
    exec(code, names := {})
    panel = load("nations-2020")
    from_file, from_python = (plain_priors(x, seirb.MODEL, panel) for x in (path, names["priors"]))
    assert from_file == from_python and len(from_file) == 3


NORMAL = '[[prior]]\nparameter = "level"\ndistribution = "Normal"\nloc = 50\nscale = 2\n'


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (NORMAL.replace("level", "levle"), "Unknown parameter.*levle"),
        (NORMAL.replace("level", "noise"), "noise is held"),
        (NORMAL.replace("parameter", "name"), "'parameter'"),
        (NORMAL.replace("distribution", "family"), "'distribution'"),
        (NORMAL.replace("Normal", "Nromal"), "Nromal.*Normal"),
        (NORMAL.replace("loc", "mean"), "level.*'mean'"),
        (NORMAL.replace("= 2", "= -2"), "scale = -2"),
        (NORMAL.replace("= 2", "= nan"), "scale must be a number"),
        (NORMAL.replace("= 2", '= "wide"'), "scale must be a number"),
        (NORMAL.replace("50", "2020-03-01"), "loc must be a number"),
        (NORMAL.replace("50", "[40, 50]"), "one real number"),
        (NORMAL.replace("50", "500"), "level has no mass.*20 to 80"),
        (NORMAL.replace("50", "[" * 3000), "nested|not valid"),
        (NORMAL + 'regions = "R0"', "'regions'"),
        (NORMAL + 'regions = ["Atlantis"]', "Atlantis"),
        (NORMAL.replace("level", "curve") + 'regions = ["R0"]', "curve.*share"),
        (NORMAL + NORMAL.replace("50", "51"), "two priors"),
        (NORMAL.replace("[[prior]]", "[prior]"), "two brackets"),
        (NORMAL.replace("prior", "priors"), "'priors'"),
        ("format = 2\n" + NORMAL, "format 2"),
        ('[[prior]]\nparameter = "level"\ndistribution = "Poisson"\nrate = 50', "continuous"),
        ('[[prior]]\nparameter = "level"\ndistribution = "Gamma"', "'concentration'"),
        ('[[prior]]\nparameter = "level"\ndistribution = "Uniform"', "no mass"),
        ("prior =", "not valid TOML"),
        ("", "needs a table"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_bad_file_is_refused_by_its_key(lines, tmp_path, text, named):
    (path := tmp_path / "priors.toml").write_text(text)
    with pytest.raises(InputError, match=named):
        Prior(with_priors(lines.problem(), path))


@pytest.mark.parametrize("given", [3.0, None, {}, stats.norm(50, 2), "Normal", [dist.Normal()]])
def test_python_priors_must_be_numpyro_distributions(lines, given):
    with pytest.raises(InputError, match="priors, level"):
        with_priors(lines.problem(), {"level": given})
