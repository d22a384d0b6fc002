"""How to fit: checked once, before anything is compiled."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral

from epiloop.data_pipeline.errors import InputError, unknown

METHODS = ("nuts", "demc", "map", "svi")
SAMPLERS = ("epiloop", "numpyro")
SHARED = ("sample", "estimate", "published")
MAX_REGIONS_TO_SAMPLE_SHARED = 20
MAX_CHAINS = 256  # every chain holds its whole record in memory
MINUTES = 58  # so that a fit with no other limit is written within the hour

Progress = Callable[[str, float, float], None]
"""Called with a stage's name, the work done and the work expected."""

CONVERGING = "Sampling until converged"
"""The stage whose expected work is only that up to the next verdict."""


def silent(stage: str, done: float, total: float) -> None:
    """Report no progress."""


@dataclass(frozen=True)
class Settings:
    """Everything that decides a fit's result, given its problem and its start."""

    method: str = "nuts"
    chains: int = 4
    draws: int | None = None
    """Kept draws per chain. With None, sampling goes on to convergence or `max_minutes`."""
    warmup: int | None = None
    """Warm-up iterations per chain. With None, the method's default, or fewer for few `draws`."""
    max_minutes: float | None = None
    """The limit on one call of a fit without `draws`; `MINUTES` by default."""
    seed: int = 0
    shared: str | None = None
    """`sample`, `estimate` or `published`. With None, `sample` for up to 20 regions."""
    flat_means: bool = False
    """Give the means over regions flat priors instead of weak ones about the typical values."""
    restarts: int | None = None
    """Further searches for each region's peak. With None, a default, or none after a warm start."""
    hold: Mapping[str, float] = field(default_factory=dict)
    """Shared parameters and `mean_NAME` values to hold, as calibration checks need."""
    sampler: str = "epiloop"
    """Whose NUTS runs: ours, or `numpyro`'s with whole chains in XLA."""

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if self.sampler not in SAMPLERS:
            raise unknown("sampler", self.sampler, SAMPLERS)
        if self.sampler != "epiloop" and self.method != "nuts":
            raise InputError(f"The {self.sampler} sampler is for nuts, not for {self.method}.")
        if self.shared is not None and self.shared not in SHARED:
            raise unknown("treatment of the shared values", self.shared, SHARED)
        if self.shared == "sample" and (self.method == "svi" or self.sampler == "numpyro"):
            raise InputError(
                "Only epiloop's own nuts and demc can sample the shared values. "
                "Use --shared estimate."
            )
        for name, least in {"chains": 1, "draws": 1, "warmup": 1, "seed": 0, "restarts": 0}.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{name} must be a whole number of at least {least}, not {value}.")
        if self.chains > MAX_CHAINS:
            raise InputError(
                f"chains must be at most {MAX_CHAINS}, not {self.chains}. Ask for more draws."
            )
        if self.max_minutes is not None and not self.max_minutes > 0:
            raise InputError(f"max_minutes must be above 0, not {self.max_minutes}.")

    @property
    def minutes(self) -> float:
        """The time limit of a call without `draws`. A best fit has none unless it is given one."""
        return self.max_minutes or (math.inf if self.method == "map" else MINUTES)

    def shared_for(self, regions: int, always: bool = False) -> str:
        """Return the treatment of the shared values for this many regions.

        `always` is the model's `sample_shared`.
        """
        if self.method == "svi" or self.sampler == "numpyro":  # neither has a joint move
            return self.shared or "estimate"
        few = regions <= MAX_REGIONS_TO_SAMPLE_SHARED
        return self.shared or ("sample" if few or always else "estimate")
