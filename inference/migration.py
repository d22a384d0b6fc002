"""Read older checkpoints. The arrays of format 1 had other names, and format 2 lacks a few."""

from pathlib import Path

import numpy as np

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
