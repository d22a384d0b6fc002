"""Read older checkpoints. Each function takes the arrays of one format to those of the next."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

_HYPER = ("shared", "mean", "sigma")
_STATS = ("acceptance_rate", "diverging", "n_steps")
_WINDOW_ENDS = np.array([0.06, 0.14, 0.28, 0.5, 0.8])  # shares of that format's warm-up
_STATE = {
    **{name: f"chains.hyper.{name}" for name in _HYPER},
    **{name: f"chains.{name}" for name in ("position", "sweep")},
    **{name: f"tuning.{name}" for name in ("step_size", "cost", "settled")},
    **{name: f"shear.{name}" for name in ("pivot", "square", "single", "centre")},
    "effort": "tuning.moves",
    "tuned": "tuning.window_start",
}
_JOINT = {
    "joint_step_size": "joint.step_size",
    "joint_effort": "joint.moves",
    "joint_scale": "joint.columns",
}
_SWEEP = {
    **{name: name for name in ("position", "lp")},
    **{name: f"hyper.{name}" for name in _HYPER},
    **{name: f"stats.{name}" for name in _STATS},
    **{f"joint_{name}": f"joint_stats.{name}" for name in _STATS},
    **{name: f"training.{name}" for name in ("gradient", "joint_gradient", "joint_vector")},
    **{f"trail_{k}": f"training.visited_{k}" for k in ("lp", "position", "gradient", "on_values")},
    "travel": "training.jump_distance",
}


def _warmup(folder: Path) -> int:
    """Return the length of the warm-up, which the clock could cut short of the plan."""
    ended = 0
    if (folder / "chains.npz").exists():
        with np.load(folder / "chains.npz") as chains:
            ended = int(chains.get("warm", 0))
    with np.load(folder / "plan.npz") as plan:
        return ended or int(plan["warmup"])


def from_format_1(name: str, old: dict[str, np.ndarray], folder: Path) -> dict[str, np.ndarray]:
    """Return the arrays of one file of the checkpoint in `folder`, as format 2 has them."""
    if name == "plan":
        return {"warmup": np.array(_warmup(folder))}
    if name == "peaks":
        peaks = {
            "peaks.log_density": old["height"],
            "finished": np.array((folder / "plan.npz").exists()),
        }
        peaks |= {"peaks.position": old["position"], "stage": old["stage"]}
        return peaks | {f"peaks.hyper.{key}": old[key] for key in _HYPER}
    if name == "chains":
        names = _STATE | (_JOINT if old["joint_scale"].size else {})
        ends = np.ceil(_WINDOW_ENDS * _warmup(folder)).astype(int)[old["windows"] :]
        return {names.get(key, key): x for key, x in old.items()} | {"tuning.window_ends": ends}
    return {_SWEEP.get(key, f"totals.{key}"): x for key, x in old.items()}


def from_format_2(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give a transform no soft walls, and make the peaks a mixture."""
    new = {name: x for name, x in old.items() if not name.startswith("modes.")}
    if "shear.centre" in old:
        new |= {f"shear.{name}": np.zeros_like(old["shear.centre"]) for name in ("offset", "room")}
    if "modes.number" in old:  # a mixture has room for twice as many
        new |= {
            f"mixture.{k}": np.concatenate([old[f"modes.{k}"]] * 2, 1) for k in ("centre", "scale")
        }
        new["mixture.number"] = old["modes.number"]
    return new


def _first_kept(folder: Path, warmup: int, load: Callable[[str], Any]) -> int:
    """Return the sweep at which the run's posterior begins. Earlier ones were left out of it."""
    try:
        with xr.open_dataset(folder.parent / "posterior.nc", group="sample_stats") as stats:
            first = stats["lp"].dropna("region").to_numpy()[:, 0]
    except (OSError, KeyError, ValueError):
        return warmup
    for path in sorted(folder.glob("sweeps-*.npz")):
        for sweep, lp in enumerate(load(path.stem)["lp"], int(path.stem.partition("-")[2])):
            if sweep >= warmup and np.array_equal(lp, first):
                return sweep
    return warmup


def _nuts_kernel(old: dict[str, Any], step_size: np.ndarray) -> dict[str, Any]:
    regions, size, _ = old["scale"].shape
    one, trees, scales = np.ones(regions), old["tuning.moves"], np.tile(np.eye(size), (8, 1, 1))
    geometry = {
        "slowest": 0 * one,
        "mixture.centre": np.zeros((regions, 8, size)),
        "mixture.scale": np.tile(scales, (regions, 1, 1, 1)),
        "mixture.number": np.zeros(regions, int),
    }
    geometry |= {k: x for k, x in old.items() if k.startswith(("sh", "sc", "mixture.", "slowest"))}
    gradients = old.get("tuning.planned", np.median(old["tuning.cost"], axis=0))
    return {
        "step_size": step_size,
        "acceptance": 0.65 * one,
        "most": np.maximum(gradients, 120),
        "effort.trees": trees,
        "effort.min_depth": 0 * trees,
        "effort.max_depth": np.full(regions, 8),
        "effort.gradients": gradients,
        **{f"geometry.{name}": x for name, x in geometry.items()},
    }


def from_format_3(old: dict[str, Any], folder: Path, load: Callable[[str], Any]) -> dict[str, Any]:
    """Split the chains' state into a kernel, which is frozen as it stands, and a schedule."""
    warmup = int(load("plan")["warmup"])
    step_size = np.exp(np.median(np.log(old["tuning.step_size"]), axis=0))
    if "averaging.latest" in old:
        kernel = {"step_size": np.exp(old["averaging.latest"]).T, "scale": old["scale"][0]}
    elif old.get("archive", np.empty(0)).size:
        kernel = {name: old[name] for name in ("archive", "crossover")}
        kernel |= {"step_size": step_size, "jumps": old["tuning.moves"]}
    else:
        kernel = _nuts_kernel(old, step_size)
    for name in (name for name in old if name.startswith(("joint.", "interweaving."))):
        kernel[name.replace("renewed", "step_size")] = old[name]
    freeze, none = _first_kept(folder, warmup, load), np.zeros(len(step_size), int)
    schedule = {
        "began": 0,
        "window_ends": np.unique([old["tuning.window_start"], *old["tuning.window_ends"], freeze]),
        "adapting": none == 0,
        "settled": old["tuning.settled"],
        "moved": (old["tuning.settled"] > 0).sum(0),
        "dropped": none + freeze - warmup,
        "rounds": 0,
    }
    return {
        **{name: x for name, x in old.items() if name.startswith("chains.")},
        **{f"kernel.{name}": x for name, x in kernel.items()},
        **{f"schedule.{name}": np.asarray(x) for name, x in schedule.items()},
    }
