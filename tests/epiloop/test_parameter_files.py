from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epiloop
from epiloop._points import problem_at
from epiloop.analysis.parameter_files import read_parameters, read_point, write_parameters
from epiloop.data_pipeline.published.covidglobal import read_out
from epiloop.models.choices.catalogue import BUILT_IN, find_model
from epiloop.models.nations import MODEL
from epiloop.models.priors.prior import draw_from_prior
from epiloop.models.problems.problem import Problem
from epiloop.models.tracker import tracker


def test_a_written_file_has_the_authors_names_and_every_digit(nations, tmp_path):
    problem, point = problem_at(nations, "published")
    point["dispersion"] = point["dispersion"] * (1 - 1e-15)
    write_parameters(tmp_path / "ours.out", problem, point)
    xr.testing.assert_equal(read_parameters(tmp_path / "ours.out", problem), point)
    absent = read_out(nations.published).keys() ^ read_out(tmp_path / "ours.out").keys()
    assert absent == {("InputAve", name) for name in ("SnsWth", "ObsImp", "ChrImp", "LivImp")}


def test_dates_keep_their_meaning_on_data_with_another_day_zero(nations, tmp_path):
    def arrival(problem, point):
        return problem.clock.day_zero + pd.Timedelta(days=float(point["arrival_time"][0]))

    theirs = problem_at(nations, "published", regions=["PRT"], set={"fatigue_end": 300})
    moved = problem_at(replace(theirs[0].panel, day_zero=None), "published")
    assert moved[0].clock.day_zero != theirs[0].clock.day_zero
    assert arrival(*moved).floor("D") == arrival(*theirs).floor("D") == pd.Timestamp("2020-02-13")

    write_parameters(tmp_path / "moved.out", *moved)
    assert arrival(*problem_at(theirs[0].panel, tmp_path / "moved.out")).round("s") == arrival(
        *theirs
    ).round("s")
    write_parameters(tmp_path / "theirs.out", *theirs)
    problem, _ = problem_at(moved[0].panel, tmp_path / "theirs.out")
    assert problem.constants["fatigue_end"] == problem.time(pd.Timestamp("2020-08-10"))


def test_a_start_may_cover_only_some_regions(nations, tmp_path):
    write_parameters(tmp_path / "one.out", *problem_at(nations, "published", regions=["Peru"]))
    problem = Problem(MODEL, nations.select(["Chile", "Peru"]))
    point = read_point(tmp_path / "one.out", MODEL, problem.panel)
    assert list(point.on(problem, partial=True)["region"].values) == ["PER"]
    with pytest.raises(epiloop.InputError, match=r"has no .* for Chile"):
        point.on(problem)


def test_a_run_and_its_out_file_simulate_its_best_fit(toy, run):
    options = {"model": toy.model, "smooth": "none"}
    from_run = epiloop.simulate(toy.file, run.folder, **options)
    from_file = epiloop.simulate(toy.file, run.folder / "parameters.out", **options)
    xr.testing.assert_equal(from_run, from_file)
    np.testing.assert_allclose(from_run["true_cases"][:, -1], run.posterior.best["true_cases"])


def test_one_value_may_serve_all_regions(toy, run):
    point = xr.Dataset({p.name: p.typical for p in run.problem().model.parameters})
    assert epiloop.simulate(run.panel, point, model=toy.model).sizes["region"] == 3
    with pytest.raises(epiloop.InputError, match="one by region"):
        epiloop.simulate(run.panel, run.posterior.draws, model=toy.model)


def test_regions_without_published_estimates_are_named(shared, caplog):
    problem, point = problem_at("tradeoff-2020", "published", model="tradeoff")
    assert len(problem.regions) == point.sizes["region"] == 115
    assert "ARG, JOR, OMN is left out: it has no published estimates" in caplog.text


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_model_reads_back_the_file_that_it_wrote(name, tmp_path):
    measures = {region: ["2020-03-20", "2020-05-01"] for region in ("Brisca", "Corvenna")}
    panel = epiloop.load("demo", regions=list(measures))
    if name == "transfer":
        panel = epiloop.load(panel, interventions=measures)
    problem = Problem(find_model(name), panel)
    point = draw_from_prior(problem, np.random.default_rng(0))
    write_parameters(tmp_path / "point.out", problem, point)
    names = [p.name for p in problem.model.parameters]
    xr.testing.assert_equal(
        problem_at(panel, tmp_path / "point.out", model=name)[1][names], point[names]
    )


def test_a_trackers_file_keeps_its_disease_and_fits_no_other_days(tmp_path):
    panel = epiloop.load("demo", regions=["Brisca"])
    problem = Problem(tracker("influenza"), panel)
    write_parameters(
        tmp_path / "flu.out", problem, draw_from_prior(problem, np.random.default_rng(0))
    )
    read = problem_at(panel, tmp_path / "flu.out", model="tracker")[0]
    assert {k: x[0] for k, x in read.constants.items()} == {
        k: x[0] for k, x in problem.constants.items()
    }
    with pytest.raises(epiloop.InputError, match="was fitted to the days from"):
        problem_at(panel.select(until="2020-09-24"), tmp_path / "flu.out", model="tracker")
