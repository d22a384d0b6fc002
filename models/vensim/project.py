"""A model with the files and choices that go with it, and their copy in a run folder."""

import json
import logging
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import StrPath
from epiloop.data_pipeline.vensim.datasets import read_datasets, text_of
from epiloop.data_pipeline.vensim.parser import parse_equation, parse_model, parse_name
from epiloop.data_pipeline.vensim.settings import Change, read_changes
from epiloop.data_pipeline.vensim.sheets import Sheets
from epiloop.data_pipeline.vensim.syntax import key
from epiloop.models.vensim.translation import Translation

Paths = StrPath | Iterable[StrPath]
FORMAT = 1
"""Of the arguments that a run folder keeps."""


def as_paths(given: Paths) -> tuple[Path, ...]:
    """Return one path or several as a tuple."""
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return tuple(Path(path).expanduser() for path in listed)


def stored_arguments(run: Path) -> dict[str, Any] | None:
    """Return what a run folder says of its Vensim model, if it has one."""
    try:
        source = json.loads((run / "run.json").read_text(encoding="utf-8"))["settings"]["source"]
        return dict(source["arguments"]) if source["reader"] == "vensim" else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


@dataclass(frozen=True)
class Project:
    """The fields are the arguments of `read_vensim`."""

    model: Path
    data: tuple[Path, ...] = ()
    params: tuple[Path, ...] = ()
    voc: Path | None = None
    payoff: Path | None = None
    set: Mapping[str, str] = field(default_factory=dict)
    solver: str | None = None
    policy_payoff: str = "integral"
    across: str | None = None
    jumps: str = "smooth"
    allow_folders: tuple[Path, ...] = ()
    places: Mapping[str, Path] = field(default_factory=dict)
    """Where each file that the model names is, in a run folder."""

    @classmethod
    def of(cls, model: StrPath, **given: Any) -> "Project":
        """Return a model file's project, or a run's at its best fit, with some fields changed."""
        (path,) = as_paths(model)
        project = cls._of_run(path) if path.is_dir() else cls(path)
        given = {name: value for name, value in given.items() if value is not None}
        changes = {name: str(value) for name, value in given.pop("set", {}).items()}
        for name in {"voc", "payoff"} & given.keys():
            (given[name],) = as_paths(given[name])
        for name in {"data", "params", "allow_folders"} & given.keys():
            given[name] = getattr(project, name) + as_paths(given[name])
        return replace(project, set=changes, **given)

    @classmethod
    def _of_run(cls, run: Path) -> "Project":
        if (arguments := stored_arguments(run)) is None:
            raise InputError(f"{run} is neither a .mdl file nor the run of one.")
        project = cls.stored(run / "model", **arguments)
        return replace(project, params=(run,), set={})

    @classmethod
    def stored(cls, folder: Path, format: int, **arguments: Any) -> "Project":
        """Return the project that `copy` describes, whose files are in a folder."""
        if format != FORMAT:
            raise InputError(
                f"{folder} has format {format}, and this epiloop reads format {FORMAT}."
            )

        def inside(name: str) -> Path:
            if not (folder / name).resolve().is_relative_to(folder.resolve()):
                raise InputError(f"The run names {name}, which is outside {folder}.")
            return folder / name

        paths: dict[str, Any] = {
            k: arguments[k] and inside(arguments[k]) for k in ("model", "voc", "payoff")
        }
        paths |= {name: tuple(map(inside, arguments[name])) for name in ("data", "params")}
        paths["places"] = {name: inside(place) for name, place in arguments["places"].items()}
        return cls(**arguments | paths)

    def copy(self, places: Mapping[str, Path]) -> tuple[dict[str, bytes], dict[str, Any]]:
        """Return the files for a run folder to keep, and the arguments of `stored`."""
        files: dict[str, bytes] = {}

        def kept(name: str, content: bytes) -> str:
            while any(
                name.lower() == k.lower() and (name, content) != (k, x) for k, x in files.items()
            ):
                name = f"_{name}"
            files[name] = content
            return name

        def keep(path: Path | None) -> str | None:
            return None if path is None else kept(path.name, path.read_bytes())

        params = [kept(name, text) for path in self.params for name, text in _parameter_files(path)]
        names = {"model": keep(self.model), "voc": keep(self.voc), "payoff": keep(self.payoff)}
        others = {"data": list(map(keep, self.data)), "params": params, "format": FORMAT}
        others["places"] = {name: keep(path) for name, path in places.items()}
        arguments = asdict(self) | names | others
        del arguments["allow_folders"]
        return files, arguments

    def changes(self) -> list[Change]:
        """Return the changes of `params`, then those of `set`."""
        changes = []
        for path in self.params:
            if path.is_dir():
                changes += _fitted(path).changes()
            else:
                changes += read_changes(path)
        for name, value in self.set.items():
            try:
                right = parse_equation(f"x {'' if value.startswith('(') else '='} {value}", 0).right
            except InputError:
                raise InputError(f"--set: {name} must be a number, not {value!r}.") from None
            changes.append(Change(parse_name(name), right, "--set"))
        return changes

    def translate(self) -> Translation:
        """Read it all."""
        source = parse_model(text_of(self.model))
        aliases = dict(line.partition("=")[::2] for line in source.settings.get("30", ()))
        aliases = {name.lower(): file for name, file in aliases.items()}
        sheets = Sheets(self.model.parent, self.allow_folders, aliases, self.places)
        model = Translation(self.model, source, sheets, read_datasets(self.data), self.changes())
        if model.without_data:
            lacking = {key(parse_name(name).text) for name in model.without_data}
            alike = [str(series.name) for name, series in model.data.items() if name[0] in lacking]
            logging.getLogger("epiloop").warning(
                "No --data file has %s, so %s :NA:.%s",
                some(model.without_data),
                "they are" if len(model.without_data) > 1 else "it is",
                f" The files have {some(alike, 3)}." * bool(alike),
            )
        return model


def _fitted(run: Path) -> Project:
    """Return a run's project with its best fit as its last changes, which hold `set` too."""
    if (arguments := stored_arguments(run)) is None:
        raise InputError(f"{run} is not the run of a Vensim model. Give a .cin or .out file.")
    project = Project.stored(run / "model", **arguments)
    return replace(project, params=(*project.params, run / "parameters.out"), set={})


def _parameter_files(path: Path) -> list[tuple[str, bytes]]:
    return [(x.name, x.read_bytes()) for x in (_fitted(path).params if path.is_dir() else [path])]
