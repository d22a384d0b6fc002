"""The run folder: who may write to it, and what `run.json` says of it."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NotRequired, TypedDict, cast

from filelock import FileLock, Timeout

from epiloop.data_pipeline.changes import some
from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.files import atomic_write, write_error
from epiloop.inference.diagnostics.verdict import StoredVerdict
from epiloop.inference.settings import Settings
from epiloop.models.choices.catalogue import rebuilt
from epiloop.models.choices.recipe import Recipe
from epiloop.models.record import Model, Source

FORMAT = 1
_EXTENSIBLE = ("draws", "max_minutes")
_LATER_DIGESTS = ("own_code", "equations", "evidence")  # which earlier releases did not keep
_LOCK = ".lock"
_HALF_WRITTEN = re.compile(
    r"(\.[0-9a-f]{8})+\.(run|posterior|summary|parameters|report|by-date|trends)\.\w+"
)
_HARMLESS = (_LOCK, ".DS_Store", "Thumbs.db", ".gitkeep")


class FittedData(TypedDict):
    """Which data a run was fitted to."""

    name: str
    synthetic: bool
    hash: str
    """Of the daily counts and the constants."""
    whole_hash: NotRequired[str]
    """Of the evidence and the counts' periods too. The first release did not write it."""
    first: str
    last: str
    time_unit: NotRequired[str]
    """If there is one, `first` and `last` are numbers of it."""
    regions: list[str]
    left_out: dict[str, str]
    """By region, why it could not be fitted."""
    downloads: NotRequired[list[dict[str, str]]]
    """As in `Panel.downloads`."""


class Choices(TypedDict, total=False):
    """The fields of `Settings` and of `Recipe`, which read them back. Older runs have fewer."""

    method: str
    chains: int
    draws: int | None
    warmup: int | None
    max_minutes: float | None
    seed: int
    shared: str | None
    flat_means: bool
    restarts: int | None
    hold: dict[str, float]
    sampler: str
    own_model: str
    set: dict[str, float | str]
    solver: str
    sigma: str
    sigma_scale: float
    pool: bool
    likelihood: str
    options: dict[str, object]
    priors: list[dict[str, object]]
    own_code: str
    source: dict[str, object]
    init: str | None
    """A digest of the starting point."""


class Outcome(TypedDict, total=False):
    """What `run.json` gains when the fit ends."""

    finished: str
    seconds: dict[str, float]
    held: dict[str, float]
    diagnostics: StoredVerdict
    warnings: list[dict[str, str]]
    findings: list[dict[str, str]]
    """The fields of each `Finding`. The first release wrote only `warnings`."""


class Manifest(Outcome):
    """The content of `run.json`. Dates are in ISO form."""

    format: int
    model: str
    settings: Choices
    seed: int
    data: FittedData
    day_zero: str
    """Empty for a model without dates."""
    date_parameters: list[str]
    versions: dict[str, str]


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. Each is replaced whole, so a kill leaves the old or the new."""

    path: Path

    @property
    def manifest(self) -> Path:
        return self.path / "run.json"

    @property
    def posterior(self) -> Path:
        return self.path / "posterior.nc"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint"

    def read(self) -> Manifest:
        """Return `run.json`, if it is ours and of a format that this version knows."""
        if not self.manifest.is_file():
            cause = "it has no run.json" if self.path.is_dir() else "there is no such folder"
            raise InputError(f"{self.path} is not a run folder: {cause}.")
        manifest = read_manifest(self.manifest)
        for key, kind in {"model": str, "settings": dict, "data": dict}.items():
            if not isinstance(manifest.get(key), kind):
                raise InputError(f"{self.manifest} is damaged, or not epiloop's: it has no {key}.")
        return cast(Manifest, manifest)

    def write(self, manifest: Manifest) -> None:
        """Replace `run.json`."""
        write_manifest(self.manifest, manifest)

    def _model_file(self, name: str) -> Path:
        parts = PurePosixPath(name.replace("\\", "/")).parts
        if not parts or parts[0] == "/" or ".." in parts or ":" in parts[0]:
            raise InputError(f"The model's file {name} would lie outside {self.path / 'model'}.")
        return self.path.joinpath("model", *parts)

    def keep(self, source: Source) -> None:
        """Write the files that the model was built from."""
        for name, content in source.files.items():
            with atomic_write(self._model_file(name)) as temporary:
                temporary.write_bytes(content)

    def kept_model(self, source: Mapping[str, Any]) -> Model:
        """Return the record of the files that `Recipe.source` lists, if they are as they were."""
        if source.get("format") != 1:
            raise InputError(f"The model in {self.path} was kept by a newer epiloop.")
        for name, digest in source["files"].items():
            path = self._model_file(name)
            if not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() != digest:
                raise InputError(
                    f"{path} is {'not the file that was fitted' if path.exists() else 'missing'}. "
                    "Put it back, or run the same fit again, which does so."
                )
        return rebuilt(source["reader"], self.path / "model", source["arguments"])

    def has_checkpoint(self) -> bool:
        return any(path.is_file() for path in self.checkpoint.rglob("[!.]*"))

    def began_with_daily_counts(self) -> bool:
        """Whether the first release began this fit, so that it knows no evidence or periods."""
        begun = self.posterior.exists() or self.has_checkpoint()
        return begun and "whole_hash" not in self.read()["data"]

    def options_begun_with(self) -> Mapping[str, Any] | None:
        """Return the model's options in the fit that the folder holds, if it holds one."""
        begun = self.posterior.exists() or self.has_checkpoint()
        return self.read()["settings"].get("options", {}) if begun else None

    def check_ours(self) -> None:
        """Refuse a place that holds anything but a run."""
        if self.manifest.exists():
            self.read()
        elif self.path.is_dir():
            for entry in sorted(self.path.iterdir()):
                if entry.name not in _HARMLESS and not _HALF_WRITTEN.fullmatch(entry.name):
                    raise InputError(
                        f"{self.path} is not empty and is not a run folder: it holds {entry.name}. "
                        "Choose another --out."
                    )
        elif self.path.exists():
            raise InputError(f"{self.path} is a file. --out must name a folder.")

    @contextmanager
    def claimed(self, wanted: Manifest) -> Iterator[Manifest | None]:
        """Lock the folder for this fit, and yield the manifest of its earlier work, if any."""
        self.check_ours()
        with locked(self.path, "fit"):
            earlier = self.read() if self.posterior.exists() or self.has_checkpoint() else None
            if earlier is None:
                self.write(wanted)
            elif changes := differences(earlier, wanted):
                raise InputError(
                    f"{self.path} holds another run, which is left as it was: "
                    f"{'; '.join(changes)}. Choose another --out."
                )
            for entry in self.path.iterdir():
                if _HALF_WRITTEN.fullmatch(entry.name):
                    entry.unlink()
            yield earlier


@contextmanager
def locked(folder: Path, work: str, inside: str = "") -> Iterator[None]:
    """Make the folder, and keep any other process from writing to it. The lock lies `inside`."""
    lock = FileLock(folder / inside / _LOCK, timeout=0)
    try:
        (folder / inside).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another {work} is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise write_error(folder, error) from error
    try:
        yield
    finally:
        lock.release()


def read_manifest(path: Path) -> dict[str, Any]:
    """Return a folder's JSON description, if it is of a format that this version knows."""
    try:
        manifest = json.loads(path.read_text(encoding="utf-8-sig"))
        version = manifest["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or not epiloop's: {error}.") from error
    if version != FORMAT:
        raise InputError(
            f"{path} has format {version!r}, and this epiloop reads format {FORMAT}. "
            "A newer epiloop may open it."
        )
    return manifest


def write_manifest(path: Path, manifest: Mapping[str, Any]) -> None:
    """Replace a folder's JSON description."""
    with atomic_write(path) as temporary:
        text = json.dumps(manifest, indent=2, ensure_ascii=False, allow_nan=False)
        temporary.write_text(text + "\n", encoding="utf-8")


def changed_choices(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Name the choices that differ. One that an earlier release lacked had today's default.

    A digest that it lacked cannot be compared, and is taken to be the same.
    """
    unknown = {name: new.get(name) for name in _LATER_DIGESTS}
    old = json.loads(json.dumps(asdict(Settings()) | asdict(Recipe()))) | unknown | dict(old)
    return [name for name in new if name not in _EXTENSIBLE and old.get(name) != new[name]]


def differences(there: Manifest, here: Manifest) -> list[str]:
    """Say in words what keeps the fit `here` from carrying on the one `there`."""
    found = _data_differences(there["data"], here["data"])
    old, new = ({"model": m["model"], **m["settings"]} for m in (there, here))
    for name in changed_choices(old, new):
        if name in ("own_model", "own_code"):
            found.append("the model's parameters or equations differ")
        elif name == "source":
            found.append("the model's files differ")
        elif name in ("options", "priors"):
            found.append(f"the model's {name} differ")
        elif name == "init":
            found.append("the starting point (--init) differs")
        else:
            found.append(f"{name} is {_shown(old.get(name))} there and {_shown(new[name])} here")
    return list(dict.fromkeys(found))


def _shown(value: Any) -> str:
    return "not given" if value in (None, {}) else json.dumps(value, ensure_ascii=False)


def _data_differences(old: FittedData, new: FittedData) -> list[str]:
    if old.get("hash") == new["hash"]:
        same = old.get("whole_hash", old["hash"]) == new["whole_hash"]
        return [] if same else ["the evidence, the admissions or the counts' periods differ"]
    found = []
    for place, one, other in (("there", old, new), ("here", new, old)):
        if only := [key for key in one.get("regions", ()) if key not in other.get("regions", ())]:
            found.append(f"only the data {place} have the regions {some(only)}")
    if not found and old.get("regions") != new["regions"]:
        found.append("the regions are in another order")
    for key, verb in (("first", "begin"), ("last", "end")):
        if old.get(key) != new.get(key):
            verb += " at" if "time_unit" in new else " on"
            found.append(f"the data {verb} {old.get(key)} there and {new.get(key)} here")
    return found or ["the data have other values"]
