"""The numpyro model against the density that `fit` uses, and under numpyro's own tools."""

from dataclasses import replace
from functools import partial

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers, infer
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density
from scipy import stats

import epiloop
from epiloop.inference.target import Target
from epiloop.models.backends.native.stepper import BlockSolver
from epiloop.models.choices.catalogue import find_model
from epiloop.models.choices.settings import with_priors
from epiloop.models.numpyro_bridge.numpyro_model import numpyro_model
from epiloop.models.numpyro_bridge.numpyro_prior import site_name
from epiloop.models.priors.prior import Prior, draw_from_prior, to_level
from epiloop.models.priors.user_priors import plain_priors, with_user_priors
from epiloop.models.problems.problem import usable
from epiloop.models.simulation import log_likelihood, simulate

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def with_own(problem, priors):
    plain = plain_priors(priors, problem.model, problem.panel)
    return replace(problem, model=with_user_priors(problem.model, plain))


def synthetic(name):
    return usable(find_model(name), epiloop.load("demo-burden" if name == "burden" else "demo"))[0]


def as_sites(prior, point):
    sites = {name: x.to_numpy() for name, x in point.items()}
    sites |= {site_name(p): to_level(p, sites.pop(p.name)) for p in prior.regional + prior.shared}
    variances = {k.replace("sigma", "variance"): x**2 for k, x in sites.items() if "sigma_" in k}
    return {k: x for k, x in sites.items() if "sigma_" not in k} | variances


def assert_same_density(problem, centres):
    target, rng, model = Target(problem), np.random.default_rng(0), numpyro_model(problem)
    prior, region, ours, theirs = target.prior, np.arange(len(problem.regions)), [], []
    for centre in centres:
        point, hyper = draw_from_prior(problem, rng, centre), prior.hyper_from(centre)
        sites = as_sites(prior, point)
        on_variances = np.log(hyper.sigma[prior.estimated] ** 2).sum()  # ours is of ln σ
        theirs.append(float(log_density(model, (), {}, sites)[0]) + on_variances)
        position = prior.box.position(np.stack([sites[site_name(p)] for p in prior.regional], 1))
        given = prior.given(region, hyper)
        likelihood = target.score(given.values(position), region)[0]
        regional = likelihood + given.log_density(position, 0.0)[0]
        ours.append(regional.sum() + prior.hyper_log_density(hyper))
    assert abs(ours[0] - ours[1]) > 1
    assert ours[0] - ours[1] == pytest.approx(theirs[0] - theirs[1], rel=1e-9)


def test_nations_has_the_density_that_fit_uses():
    other = {"mean_dread": 4.9, "mean_min_contacts": 0.01, "weather_sensitivity": 1}
    assert_same_density(synthetic("nations"), [{}, other])


def test_users_priors_and_estimated_spreads_have_the_density_that_fit_uses(lines):
    level, slope, curve = lines.MODEL.parameters
    parameters = (replace(level, sigma=None, scale="log10"), slope, curve)
    model = with_priors(replace(lines.MODEL, parameters=parameters), pool=True)
    own = {"R0": dist.Gamma(50, 1), "R1": dist.LogNormal(4, 0.1), "R2": dist.Uniform(45, 55)}
    problem = replace(lines.problem(), model=model)
    problem = with_own(problem, {"level": own, "curve": dist.StudentT(3, 0, 1)})
    assert_same_density(problem, [{}, {"curve": 2.0, "sigma_level": 0.05, "mean_level": 1.6}])


def test_a_site_is_normalised_and_reached_as_numpyro_would(lines):
    problem = with_own(lines.problem(), {"level": {"R0": dist.Gamma(50, 1)}})
    model = handlers.condition(numpyro_model(problem), {"mean_level": 48.0})
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    level = trace["level"]["fn"]
    expected = [stats.gamma(50).logpdf(49), *[stats.norm(48, 2).logpdf(49)] * 3]
    np.testing.assert_allclose(level.log_prob(49.0), expected)
    np.testing.assert_allclose(trace["curve"]["fn"].log_prob(np.ones(2)), -np.log(40))
    draws = level.sample(KEY, (2000,))
    assert stats.kstest(draws[:, 0], stats.gamma(50).cdf).pvalue > 0.001
    assert stats.kstest(draws[:, 1], stats.norm(48, 2).cdf).pvalue > 0.001

    ours, stock = map(dist.biject_to, (level.support, dist.constraints.interval(20.0, 80.0)))
    x = np.array([-20.0, -1.0, 2.0, 300.0])
    np.testing.assert_allclose(ours(x), stock(x))
    np.testing.assert_allclose(ours.inv(np.asarray(ours(x)))[:3], x[:3], rtol=1e-7)
    np.testing.assert_allclose(*(t.log_abs_det_jacobian(x, t(x)) for t in (ours, stock)))


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_reports_with_their_noise(lines, parallel):
    samples = {"level": np.full((100, 4), 50.0), "slope": np.ones((100, 4)), "curve": np.zeros(100)}
    model = numpyro_model(lines.problem())
    drawn = infer.Predictive(model, samples, parallel=parallel)(KEY)
    height = 50 + lines.TIME
    np.testing.assert_allclose(drawn["reported_cases"][3, :, 1], height)
    np.testing.assert_allclose(drawn["true_cases"], height[:-1].sum())
    noise = np.ravel(drawn["cases"] - drawn["reported_cases"])
    assert len(np.unique(noise)) == len(noise)
    assert stats.kstest(noise, stats.norm(0, lines.NOISE).cdf).pvalue > 0.001


POINT = {
    "mean_level": 50.0,
    "level": np.array([50.0, 51.0, 52.0, 53.0]),
    "mean_slope": 1.0,
    "slope": np.ones(4),
    "curve": 0.3,
}


def by_hand(lines, cases, point):
    time = lines.TIME[:, None]
    height = point["level"] + point["slope"] * time + point["curve"] * time**2
    return -np.isfinite(cases).astype(float) * (np.nan_to_num(cases) - height) ** 2 / 2


def terms_of(model, point):
    return infer.log_likelihood(model, point, batch_ndims=0)["cases"]


def test_the_log_likelihood_is_by_day_and_region(lines):
    problem = lines.problem()
    samples = {name: np.stack([x, x + 0.1]) for name, x in POINT.items()}
    found = infer.log_likelihood(numpyro_model(problem), samples)
    assert list(found) == ["cases"]
    np.testing.assert_allclose(found["cases"][0], by_hand(lines, problem.counts["cases"], POINT))
    trace = handlers.trace(handlers.substitute(numpyro_model(problem), POINT)).get_trace()
    np.testing.assert_allclose(trace["log_likelihood"]["value"], found["cases"][0].sum(0))
    np.testing.assert_array_equal(trace["cases"]["value"], problem.counts["cases"])


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_other_data_change_the_density_and_its_gradient(lines, traced, weighted):
    model, cases = numpyro_model(lines.problem()), lines.problem().counts["cases"] + 3
    cases[2, 1] = np.nan
    weights = np.random.default_rng(0).random(cases.shape) if weighted else 2.0

    def ours(point, cases):
        return (weights * terms_of(handlers.condition(model, {"cases": cases}), point)).sum()

    both = jax.value_and_grad(ours)
    found = jax.jit(both)(POINT, cases) if traced else jax.jit(lambda x: both(x, cases))(POINT)
    wanted = jax.value_and_grad(lambda x: (weights * by_hand(lines, cases, x)).sum())(POINT)
    jax.tree.map(np.testing.assert_allclose, found, wanted)


def test_the_plain_gradient_takes_one_native_solve(lines, monkeypatch):
    solves, solve = [], BlockSolver.solve
    monkeypatch.setattr(BlockSolver, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    model = handlers.condition(numpyro_model(lines.problem()), {"cases": np.full((12, 4), 50)})
    gradient = jax.jit(jax.value_and_grad(lambda x: log_density(model, (), {}, x)[0]))
    jax.block_until_ready(gradient(POINT))
    assert len(solves) == 1
    assert "while" not in gradient.lower(POINT).as_text()
    assert "callback" not in gradient.trace(POINT).lower(lowering_platforms=("cuda",)).as_text()


def test_other_derivatives_of_the_terms(lines):
    problem = lines.problem()
    model, cases = numpyro_model(problem), problem.counts["cases"]
    for transform in (jax.jacfwd, lambda f: jax.hessian(lambda x: (f(x) ** 2).sum())):
        ours, theirs = (
            jax.jit(transform(lambda x, f=f: f(POINT | {"level": x})))(POINT["level"])
            for f in (partial(terms_of, model), partial(by_hand, lines, cases))
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_without_its_data_it_is_the_prior_until_it_is_conditioned(lines):
    problem = lines.problem()
    model, cases = numpyro_model(problem), problem.counts["cases"]
    whole, prior = (log_density(model, (seen,), {}, POINT)[0] for seen in (True, False))
    assert whole - prior == pytest.approx(by_hand(lines, cases, POINT).sum())
    again = log_density(handlers.condition(model, {"cases": cases}), (False,), {}, POINT)[0]
    assert again == pytest.approx(whole)
    site = handlers.trace(handlers.substitute(model, POINT)).get_trace()["cases"]["fn"]
    drawn = np.asarray(site.sample(KEY, (2,)))
    np.testing.assert_allclose(site.log_prob(drawn), by_hand(lines, drawn, POINT))


def test_data_of_another_shape_or_a_derivative_in_them_are_refused(lines):
    def density(cases):
        model = handlers.condition(numpyro_model(lines.problem()), {"cases": cases})
        return log_density(model, (), {}, POINT)[0]

    with pytest.raises(epiloop.InputError, match=r"shape \(12, 4\), by day and region"):
        density(np.ones((4, 12)))
    with pytest.raises(epiloop.InputError, match="no derivative in the data"):
        jax.grad(density)(np.ones((12, 4)))


def test_the_graph_leads_from_the_parameters_to_each_series(lines):
    deaths = epiloop.Observation("deaths", "reported_cases", "noise")
    problem = lines.problem()
    panel = replace(problem.panel, series=problem.panel.series.assign(deaths=lambda x: x["cases"]))
    record = replace(lines.MODEL, observed=(*lines.MODEL.observed, deaths))
    graph = get_model_relations(numpyro_model(replace(problem, model=record, panel=panel)))
    assert graph["observed"] == ["cases", "deaths"]
    for name in graph["observed"]:
        assert graph["sample_sample"][name] == ["level", "slope", "curve"]
        assert name in graph["plate_sample"]["day"]


def test_arviz_reads_a_run_of_numpyros(lines):
    kernel = infer.NUTS(numpyro_model(lines.problem()), max_tree_depth=2)
    mcmc = infer.MCMC(kernel, num_warmup=5, num_samples=10, progress_bar=False)
    mcmc.run(KEY)
    data = arviz.from_numpyro(mcmc, log_likelihood=True)
    assert data.log_likelihood["cases"].dims == ("chain", "draw", "day", "region")
    assert data.observed_data["cases"].dims == ("day", "region")
    by_region = data.log_likelihood["cases"].sum("day")
    np.testing.assert_allclose(by_region, data.posterior["log_likelihood"])


@pytest.mark.slow
def test_weekly_terms_and_evidence_are_those_of_a_fit_to_the_same_data():
    problem = synthetic("burden")
    prior, model = Prior(problem), numpyro_model(problem)
    point = draw_from_prior(problem, np.random.default_rng(0))
    sites = as_sites(prior, point)
    found, wanted = (
        infer.log_likelihood(model, sites, batch_ndims=0),
        log_likelihood(problem, point),
    )
    np.testing.assert_allclose(found["cases"][::-7][:20], wanted["cases"].T[::-1][:20], rtol=1e-9)
    payoffs = sum(wanted[p.label].sum("date") for p in problem.model.payoffs)
    penalties = wanted["total_cases"] + wanted["total_deaths"]
    np.testing.assert_allclose(found["penalty"], payoffs - penalties)

    surveys = problem.panel.evidence["kind"] == "seroprevalence"
    halved = problem.panel.evidence["value"].where(~surveys, lambda x: x / 2)
    other = replace(problem.panel, evidence=problem.panel.evidence.assign(value=halved))
    rows = problem.evidence.query("kind == 'seroprevalence'")
    conditioned = handlers.condition(model, {"seroprevalence_evidence": rows["value"].values / 2})
    ours, theirs, before = (
        jax.jit(jax.value_and_grad(lambda x, m=m: log_density(m, (), {}, x)[0]))(sites)
        for m in (conditioned, numpyro_model(replace(problem, panel=other)), model)
    )
    jax.tree.map(np.testing.assert_allclose, ours, theirs)
    assert abs(ours[0] - before[0]) > 0.1

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "point"), jax.P("point")
    both = jax.vmap(jax.value_and_grad(lambda x: log_density(model, (), {}, x)[0]))
    sharded = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=split, out_specs=split))
    found = sharded(jax.tree.map(lambda x: x[None], sites))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x[0], y), found, before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["burden", "tracker"])
def test_models_with_walks_and_evidence(name):
    problem = synthetic(name)
    assert_same_density(problem, [{}, {}])
    drawn = infer.Predictive(numpyro_model(problem), num_samples=2)(KEY)
    point = {p.name: drawn[p.name][1] for p in problem.model.parameters}
    wanted = simulate(problem, point, ["reproduction_number", "daily_infections"])
    for variable, values in wanted.items():
        np.testing.assert_allclose(drawn[variable][1].T, values, rtol=1e-9)
    assert drawn["cases"].max() > 0 and (drawn["cases"] % 1 == 0).all()
    for kind, rows in problem.evidence.groupby("kind"):
        assert np.isfinite(drawn[f"{kind}_evidence"]).sum() == 2 * len(rows)
    assert len(problem.evidence) or name == "tracker"


@pytest.mark.slow
def test_numpyros_own_nuts_and_svi_run_the_model(lines):
    problem = lines.problem()
    model, start = numpyro_model(problem), infer.init_to_median(num_samples=101)
    kernel = infer.NUTS(model, dense_mass=True, init_strategy=start)
    mcmc = infer.MCMC(kernel, num_warmup=500, num_samples=700, progress_bar=False)
    mcmc.run(KEY)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    common = np.stack([draws[name] for name in ("mean_level", "mean_slope", "curve")], -1)
    flat = np.concatenate([draws["level"], draws["slope"], common], -1)
    lines.assert_within_monte_carlo_error(flat, *lines.exact(problem))
    svi = infer.SVI(model, AutoDelta(model), optax.adam(0.003), infer.Trace_ELBO())
    losses = np.asarray(svi.run(KEY, 300, progress_bar=False).losses)
    assert losses[-1] < losses[0] / 2
