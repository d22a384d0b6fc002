"""A translated model's density and gradient against its own run, and whole fits."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import epiloop
from epiloop import InputError
from epiloop.inference.target import Target
from epiloop.models.backends.batching import roughly_compiled
from epiloop.models.backends.native.kernels import NativeKernels
from epiloop.models.problems.problem import Problem
from epiloop.models.problems.solve import first_stocks
from epiloop.models.quantities import Next, Values
from epiloop.models.vensim.fitting.points import write_point
from epiloop.models.vensim.fitting.record import rebuild
from epiloop.models.vensim.site import FUNCTIONS

TOWNS = Path(__file__).parents[2] / "docs/towns/towns"


@pytest.fixture
def read(mdl, write):
    def record(model, voc, vpd, data=None, **options):
        files = {"voc": write("a.voc", voc), "payoff": write("a.vpd", vpd)}
        return epiloop.read_vensim(
            mdl(model), data=[write("a.csv", data)] if data else (), **files, **options
        )

    return record


def stepped(model, panel, values):
    """Return the payoffs' variables at each step, from the record's own functions under Euler."""
    problem = Problem(model, panel)
    regional = {name: x[0] for name, x in problem.inputs.regional.items()}
    v = Values(problem.dynamics.built_in() | regional | values | {"time": np.float64(0)})
    v |= model.derive(v)

    def step(stocks, row):
        changes, variables = model.rates(Values(v | row | stocks))
        assert all(isinstance(x, Next) for x in changes.values())
        return {k: x.value + 0 * stocks[k] for k, x in changes.items()}, variables

    rows = {name: x[:, 0] for name, x in problem.inputs.steps.items()}
    found = jax.lax.scan(step, first_stocks(problem.dynamics, v), rows, len(problem.times))[1]
    return jax.numpy.stack([found[payoff.variable] for payoff in model.payoffs]).sum(axis=1)


def test_a_value_that_its_bounds_hold_is_written_with_the_fit(read, tmp_path):
    model, _ = read(
        "a = 1\nb = 1\nx = a * b", "0 <= a <= 9\n2 <= b <= 2", "*CG\nx/1", "x,1,6\nx,2,6"
    )
    write_point(out := tmp_path / "a.out", model, xr.Dataset({"a": 3.0}))
    assert epiloop.simulate_vensim(tmp_path / "model.mdl", params=out)["x"][0] == 6
    assert epiloop.simulate(None, xr.Dataset({"a": 3.0}), model=model)["x"][0, 0] == 6


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        ("TIME STEP = a / 4\nx = INTEG(a, 0)", "sets TIME STEP"),
        ("INITIAL TIME = a - 2\nx = INTEG(a, 0)", "sets INITIAL TIME"),
        ("x = DEPRECIATE STRAIGHTLINE(Time, a, 1, 0)", "sets an order, a length"),
    ],
)
def test_a_parameter_may_not_set_the_steps(read, equations, words):
    with pytest.raises(InputError, match=f"a cannot be fitted, since it {words}"):
        read(f"a = 2\n{equations}", "1 <= a <= 3", "*CG\nx/1", "x,1,6\nx,2,6")


# x passes through 0, so each branch is taken, and the other side of it is not finite.
CALLS = """ABS(x) + EXP(x) + SIN(x) + COS(x) + TAN(x / 9) + TANH(x) + SINH(x) + COSH(x) + GAME(x)
ARCTAN(x) + IF THEN ELSE(ABS(x) < 1, ARCSIN(x) + 2 * ARCCOS(x), 0)
IF THEN ELSE(x > 0, LN(x) * p + SQRT(x) + LOG(x, p + 2) + GAMMA LN(x) + x ^ p + POWER(p, x), x ^ 3)
IF THEN ELSE(Time = 2, p, SIN(p / (Time - 2)) * p)
IF THEN ELSE(Time > 9, EXP(p * EXP(EXP(Time))), p)
XIDZ(p, MAX(x, 0), p * p) + ZIDZ(x, MIN(x, 0) + 0 * p) + SQRT(MAX(x, 0)) + MAX(x, 0) ^ p
MODULO(x, p) + QUANTUM(x, p) + INTEGER(x) * p + TIME BASE(p, p) + GET TIME VALUE(0, p, 0)
STEP(p, 2) + RAMP(p, p, 4 * p) + p * PULSE(1, 2) + p * PULSE TRAIN(0, 1, 2, 4)
f(x) + WITH LOOKUP(x, ((0,0),(1,3))) + LOOKUP EXTRAPOLATE(f, x) + LOOKUP INVERT(f, 1 + p)
LOOKUP AREA(f, -p, x) + p * (LOOKUP SLOPE(f, x, 1) + LOOKUP FORWARD(f, x) + LOOKUP BACKWARD(f, x))
INTEG(x, p) + INITIAL(x) + REINITIAL(x) + ACTIVE INITIAL(x, p) + SAMPLE IF TRUE(x < 0, x, p)
SMOOTH(x, 2 * p) + SMOOTHI(x, 2, p) + SMOOTH3(x, 4 * p) + SMOOTH3I(x, 4, p)
SMOOTH N(x, 3 * p, p, 2)
DELAY1(x, 2 * p) + DELAY1I(x, 2, p) + DELAY3(x, 4 * p) + DELAY3I(x, 4, p) + DELAY N(x, 2 * p, p, 4)
DELAY FIXED(x, 2, p) + DELAY MATERIAL(x, 3, p, 0) + DELAY INFORMATION(x, 2, p) + x
DELAY FIXED(x, 2 * p, 0)
DELAY CONVEYOR(x, 2, p / 9, f, p, 2) + DELAYP(x, 4 * p : held) + held
TREND(x + 9, 3 * p, p / 9) + FORECAST(x + 9, 3 * p, p) + DEPRECIATE STRAIGHTLINE(x, 3, 1, p)
NPV(x, p / 9, p, p) + NPVE(x, p / 9, p, p)
SUM(u[k!]) + PROD(u[k!]) + VMIN(u[k!]) + VMAX(u[k!])
VECTOR LOOKUP(u[k1], x, -1, p, 0) + VECTOR LOOKUP(u[k1], x, -1, p, 7)
SINTEG(x, p, 0, 9, :NA:, :NA:, :NA:)
VECTOR SELECT(w[k!], u[k!], 0, 4, 0) + ELMCOUNT(k)
VECTOR ELM MAP(u[k1], Time / 2.5) + sorted[k1] + p * rank[k2] + inverse[k1,k2]
fair[k1] + 2 * fair[k2] + shared[k1] + 2 * shared[k2]
price + DEMAND AT PRICE(want[k1], pp[k1,a1], price) + SUPPLY AT PRICE(want[k2], pp[k2,a1], x + 3)
GET DATA BETWEEN TIMES(d, p + Time / 2, 0) + p * d + p * GET DATA AT TIME(d, 4)
p * RANDOM 0 1()"""
PARTS = """p = 1.3
x = p * (Time - 2.4) / 2
f((-1,0),(0,1),(0.5,3),(1,3.5))
d
k: k1, k2, k3
j <-> k
a: a1, a2, a3, a4
w[k] = 1, 0, 2
u[k] = x * k - k * k / 3
order[k] = VECTOR SORT ORDER(u[k], 1)
sorted[k] = VECTOR REORDER(u[k], order[k])
rank[k] = VECTOR RANK(u[k], 1)
m[k,j] = SIN(x + k * j * j)
inverse[k,j] = INVERT MATRIX(m[k,j], 3)
want[k] = p + k
pp[k,a1] = 2, 3, 4
pp[k,a2] = p * k
pp[k,a3] = 2 + p
pp[k,a4] = 0
fair[k] = ALLOCATE BY PRIORITY(want[k], u[k], 3, p, 1.1 + Time)
shared[k] = ALLOCATE AVAILABLE(want[k], pp[k,a1], 1.1 + Time * p * 2)
price = FIND MARKET PRICE(want[k3], pp[k3,a1], want[k3], pp[k3,a1])
FINAL TIME = 5"""


@pytest.mark.slow
def test_every_function_has_the_runs_value_and_the_slope_of_its_differences(read, tmp_path):
    calls = CALLS.splitlines()
    covered = {name for name in FUNCTIONS if f"{name.upper()}(" in CALLS + PARTS}
    assert all(
        name.startswith(("get ", "random ", "cumulate", "time shift"))
        for name in FUNCTIONS.keys() - covered
    )
    text = "\n".join([PARTS, *(f"y{k} = {call}" for k, call in enumerate(calls))])
    vpd = "*P\n" + "\n".join(f"y{k}/1" for k in range(len(calls)))
    model, panel = read(text, "1 <= p <= 2", vpd, "Time,0,4,9\nd,1,5,2")

    def by_run(p):
        files = {"data": tmp_path / "a.csv", "payoff": tmp_path / "a.vpd"}
        return epiloop.compare_vensim(tmp_path / "model.mdl", set={"p": p}, **files).terms["payoff"]

    both = jax.jacrev(lambda p: (x := stepped(model, panel, {"p": p}), x), has_aux=True)
    slopes, values = roughly_compiled(both, 1.3)
    np.testing.assert_allclose(values, by_run(1.3), rtol=1e-8)
    np.testing.assert_allclose(slopes, (by_run(1.3 + 1e-6) - by_run(1.3 - 1e-6)) / 2e-6, rtol=1e-5)


REGIONS = """Rgn: A, B, C
rate[Rgn] = 0.1, 0.2, 0.3
start[Rgn] = 1.25, 2.25, 2.75
size = 0.3
centre = 1
seen[Rgn] :RAW:
s[Rgn] = INTEG(rate[Rgn] * s[Rgn] + STEP(3, start[Rgn] + 0.25), 2)
fit[Rgn] = IF THEN ELSE(seen[Rgn] = :NA:, 0, seen[Rgn] * LN(s[Rgn]) - s[Rgn] / size) * (s[Rgn] > 1)
mean = SUM(LOG(rate[Rgn!], 10)) / ELMCOUNT(Rgn)
prior[Rgn] = INITIAL(((mean - LOG(rate[Rgn], 10)) / 0.4) ^ 2 / 2)
gap = ABS(centre - mean)
late[Rgn] = (s[Rgn] / 50) ^ 2
total = SUM(s[Rgn!])
errors[Rgn] = IF THEN ELSE(seen[Rgn] = :NA:, 0, (seen[Rgn] - s[Rgn]) ^ 2)
TIME STEP = 0.5"""
VOC = "0.01 <= rate[Rgn] <= 1\n0 <= start[Rgn] <= 5\n0.1 <= size <= 2\n-3 <= centre <= 3"
VPD = "*P\nfit[Rgn]/1\n*PF\nprior[Rgn]/-1\ngap/-1\nlate[Rgn]/-1"
SEEN = "Time,2,4,6,8\nseen[A],3,9,,20\nseen[B],2,8,15,31\nseen[C],4,9,22,"


def test_regions_run_as_native_lanes_with_the_payoff_of_the_whole(read, tmp_path):
    model, panel = read(REGIONS, VOC, VPD, SEEN, across="Rgn", policy_payoff="sum")
    rate = model.quantity("rate[Rgn]")
    assert (rate.scale, rate.sigma) == ("log10", 0.4)
    assert [p.name for p in model.parameters] == ["rate", "start", "size"]
    assert [(o.series, o.mean) for o in model.observed] == [("seen", "s")]
    assert not model.warnings

    target = pickle.loads(pickle.dumps(Target(Problem(model, panel))))
    values, regions = np.array([[0.1, 1.25, 0.3], [0.2, 2.25, 0.3], [0.3, 2.75, 0.3]]), np.arange(3)
    files = {"data": tmp_path / "a.csv", "payoff": tmp_path / "a.vpd", "policy_payoff": "sum"}
    terms = epiloop.compare_vensim(
        tmp_path / "model.mdl", **files, set={"start[Rgn]": "1.25,2.25,2.75"}
    ).terms
    terms = terms.set_index("variable")["payoff"]
    assert isinstance(target.kernels, NativeKernels)
    np.testing.assert_allclose(
        target.score(values, regions)[0], [terms[f"fit[{x}]"] + terms[f"late[{x}]"] for x in "ABC"]
    )
    values[:, 1] += 0.1
    moved = [
        target.score(values + way * 1e-6 * np.eye(3)[k], regions)[0]
        for k in range(3)
        for way in (1, -1)
    ]
    slopes = (np.array(moved[::2]) - moved[1::2]).T / 2e-6
    assert slopes.all()
    np.testing.assert_allclose(target.gradient(values, regions)[1], slopes, rtol=1e-5)


@pytest.mark.parametrize(
    ("vpd", "options", "words"),
    [
        ("*C\ns[Rgn]|seen[Rgn]/1", {}, r"sum of squares \(\*C\), which is not a log-likelihood"),
        ("*P\nerrors[Rgn]/-1", {}, "sum of squared or absolute errors, which is not a log-lik"),
        ("*PF\ns[Rgn]/1", {}, "No data were found"),
        ("*P\nfit[Rgn]/1", {}, "weight of 0.5, not 1"),
        ("*CG\ns[Rgn]|seen[Rgn]/size", {}, "does not depend on centre"),
        (VPD, {"jumps": "exact"}, "no gradient in start"),
        (f"{VPD}\ntotal/1", {}, "cannot be run apart, since one of them depends on another's"),
    ],
)
def test_what_a_reader_must_know(read, vpd, options, words):
    model, _ = read(REGIONS, VOC, vpd, SEEN, across="Rgn", **options)
    assert pd.Series(model.warnings).str.contains(words).any()


@pytest.mark.parametrize(
    ("model", "voc", "words"),
    [
        ("p = 2\ny = DELAY N(Time, 5, 0, p)", "1 <= p <= 3", "y: p cannot be fitted"),
        ("p = 2\ny = RANDOM NORMAL(0, 9, p, 1, 0)", "1 <= p <= 3", "y draws random numbers"),
        (
            "p = 2\ns = INTEG(p, 1)\ny = DELAY MATERIAL(1, s, 0, 0)",
            "1 <= p <= 3",
            "y cannot be fitted",
        ),
        ("p = 2\ny = p", "1 <= p <= 3 | DISCRETE=1", "line 1: what follows"),
        ("p = 2\ny = p", "1 <= p", "line 1: p needs two bounds"),
        ("p = 2\ny = p", "1 <= y <= 2", "line 1: y is no constant"),
    ],
)
def test_what_cannot_be_fitted_is_named(read, model, voc, words):
    with pytest.raises(InputError, match=words):
        read(model, voc, "*P\ny/1")


def test_a_record_is_rebuilt_from_its_copy_of_every_file(read, write, tmp_path):
    write("Inputs/A.csv", "7\n")  # the data file's name too, but for its case
    text = "p = 2\nk = GET DIRECT CONSTANTS('inputs\\a.csv', ',', 'A1')\ny = k * p * Time"
    model, _ = read(text, "1 <= p <= 3", "*CG\ny/1", "Time,1,2\ny,14,28")
    for name, content in model.source.files.items():
        write(f"copy/{name}", content.decode())
    shutil.rmtree(tmp_path / "Inputs")
    again = rebuild(tmp_path / "copy", **json.loads(json.dumps(model.source.arguments)))
    assert (again.source, again.rates) == (model.source, model.rates)
    assert epiloop.simulate(None, {"p": 3}, model=again)["y"].sel(time=2) == 42


def test_other_data_than_were_read_are_refused(read):
    model, _ = read(REGIONS, VOC, VPD, SEEN, across="Rgn")
    other = read(REGIONS, VOC, VPD, SEEN.replace("31", "32"), across="Rgn")[1]
    with pytest.raises(InputError, match="not the data of seen"):
        epiloop.fit(other, model=model)


@pytest.mark.slow
def test_a_runge_kutta_fit_has_the_runs_payoff(read, tmp_path):
    text = "p = 0.3\ns = INTEG(SIN(Time) - p * s + DELAY FIXED(s, 2, 0) / 9 + RAMP(1, 2, 4), 1)"
    model, panel = read(text, "0 <= p <= 1", "*CG\ns/2", "Time,3,7\ns,1,2", solver="rk4")
    files = {"data": tmp_path / "a.csv", "payoff": tmp_path / "a.vpd"}
    payoff = epiloop.compare_vensim(tmp_path / "model.mdl", solver="rk4", **files).payoff
    assert Target(Problem(model, panel)).score(np.array([[0.3]]), np.zeros(1, int))[
        0
    ] == pytest.approx(payoff)


@pytest.mark.slow
def test_a_parameter_with_no_gradient_has_its_exact_posterior(read):
    text = "p = 2\ny = INTEGER(p) * Time"
    model, panel = read(text, "0 <= p <= 4", "*CG\ny/2", "Time,1,2\ny,2,3")
    fit = epiloop.fit(panel, model=model, draws=600)
    weights = stats.norm.pdf([2, 3], np.arange(4)[:, None] * [1, 2], 2).prod(axis=1)
    shares = np.bincount(fit.posterior.draws["p"].values.astype(int).ravel()) / 2400
    assert fit.settings.method == "demc"
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=0.06)


@pytest.mark.slow
def test_a_run_recovers_the_truth_and_stands_alone(cli, tmp_path):
    folder, run = shutil.copytree(TOWNS.parent, tmp_path / "in"), tmp_path / "run"
    truth = {"Contact rate[Town]": "0.6, 0.45, 0.7", "Caution": 0.1, "Incubation time": 5}
    reports = epiloop.simulate_vensim(
        folder / "towns.mdl", set=truth, variables="Admissions"
    ).set_index("Time")[3::3]
    (reports * np.random.default_rng(0).lognormal(0, 0.15, reports.shape)).to_csv(
        folder / "reports.csv"
    )
    (folder / "priors.toml").write_text(
        '[[prior]]\nparameter = "Time to perceive"\ndistribution = "Normal"\nloc = 12\nscale = 3\n'
    )
    words = [
        "fit",
        folder / "towns.mdl",
        "--voc",
        folder / "towns.voc",
        "--payoff",
        folder / "towns.vpd",
    ]
    words += ["--data", folder / "reports.csv", "--across", "Town", "--set", "Incubation time=5"]
    words += [
        "--pool",
        "--priors",
        folder / "priors.toml",
        "--draws",
        150,
        "--posterior-predictive",
        "--out",
        run,
    ]
    assert cli(*words).status == 0
    assert "finished already" in cli(*words).err
    shutil.rmtree(folder)

    summary = pd.read_csv(run / "summary.csv").set_index("variable")
    np.testing.assert_allclose(summary.loc["Contact rate", "median"], [0.6, 0.45, 0.7], rtol=0.04)
    assert summary.loc["Reporting noise", "lower"] < 0.15 < summary.loc["Reporting noise", "upper"]
    assert (
        json.loads((run / "run.json").read_text())["settings"]["source"]["arguments"]["format"] == 1
    )
    assert cli("simulate", run, "--out", tmp_path / "again.csv").status == 0
    again = pd.read_csv(tmp_path / "again.csv", index_col="Time")
    np.testing.assert_allclose(again.loc[reports.index, reports.columns], reports, rtol=0.15)
    assert (
        cli(
            "compare",
            run / "model/towns.mdl",
            "--params",
            run / "parameters.out",
            "--against",
            tmp_path / "again.csv",
        ).status
        == 0
    )

    fit = epiloop.open_run(run)
    whole = epiloop.simulate(fit.panel, fit)
    np.testing.assert_allclose(whole["Removed"].sel(region="Birch"), again["Removed[Birch]"])
    assert "Admissions" in fit.report().read_text()
    assert np.nanstd(np.log(fit.idata.posterior_predictive["Admissions"].values), axis=(0, 1))[
        0, -1
    ] == pytest.approx(0.15, rel=0.2)
