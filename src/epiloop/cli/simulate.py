"""`epiloop simulate`."""

import re
from pathlib import Path
from typing import Annotated

import typer

import epiloop
from epiloop.cli import options
from epiloop.cli.display import progress_display
from epiloop.cli.options import option, parse_set, split_regions
from epiloop.data_pipeline.errors import InputError


def simulate(
    data: options.DataOrModel,
    out: Annotated[Path, option("FILE.csv", "The table to write.", "--out")],
    params: options.AnyParams = None,
    model: options.Model = None,
    regions: options.Regions = None,
    until: Annotated[str | None, option("DATE", "The last day to simulate.")] = None,
    scenario: Annotated[
        str | None, option("NAME|FILE.toml", "A built-in scenario or your own.")
    ] = None,
    set_: options.Set = None,
    solver: options.Solver = None,
    smooth: options.Smooth = None,
    reading: options.Reading = None,
    interventions: options.Interventions = None,
    vensim: Annotated[
        bool, typer.Option("--vensim", help="Follow Vensim exactly, and use its names.")
    ] = False,
    files: options.DataFiles = None,
    variables: Annotated[
        str | None, option("A,B|FILE.lst", "For a .mdl: only these variables.")
    ] = None,
    allow_folders: options.AllowFolders = None,
) -> None:
    """Run a model once at given parameters."""
    inputs = (data, *(params or ()), *(files or ()), variables, scenario, interventions, reading)
    options.check_output_file(out, inputs=inputs)
    if options.is_vensim(data):
        others = {"scenario": scenario, "smooth": smooth, "interventions": interventions}
        options.refuse_unused(
            True, model=model, regions=regions, until=until, reading=reading, **others
        )
        from epiloop.data_pipeline.vensim.datasets import write_run

        names = re.findall(r'(?:"[^"]*"|\[[^]]*\]|[^,])+', variables or "")
        with progress_display():
            table = epiloop.simulate_vensim(
                data,
                data=files or (),
                params=params or (),
                set=parse_set(set_),
                variables=names[0] if len(names) == 1 else names,
                solver=solver,
                allow_folders=allow_folders or (),
            )
            write_run(table, out)
        typer.echo(f"Wrote {table.shape[1] - 1} columns and {len(table)} times to {out}")
        return
    options.refuse_unused(False, data=files, variables=variables, allow_folder=allow_folders)
    if not params:
        raise InputError("Give --params: a run, a .out file or `published`.")
    with progress_display():
        from epiloop.analysis.parity import as_table
        from epiloop.data_pipeline.files import write_csv

        run = epiloop.simulate(
            data,
            params[-1] or "published",
            model=model,
            regions=split_regions(regions),
            until=until,
            scenario=scenario,
            set=parse_set(set_),
            solver=solver,
            smooth=smooth,
            interventions=interventions,
            reading=reading,
            vensim=vensim,
        )
        write_csv(as_table(run), out)
    length = f"{run.sizes['date']} days" if "date" in run.dims else f"{run.sizes['time']} times"
    sizes = f"{len(run)} variables, {run.sizes['region']} regions and {length}"
    typer.echo(f"Wrote {sizes} to {out}")
