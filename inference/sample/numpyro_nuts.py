"""numpyro's NUTS under `vmap` over regions and chains, with whole sweeps in one compiled function.

On a GPU that function never returns to the host. On a CPU its gradients are the native loops'.
Between calls, at the end of each warm-up window, the host adapts every lane's metric.
"""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging

from epiloop.inference.linear_algebra import or_else
from epiloop.inference.sample.geometry.metric import adapted
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Chains, Setup, Stats, Sweep, column, training
from epiloop.inference.sample.moves.nuts import MAX_DEPTH
from epiloop.inference.sample.tuning.initial import first_chains, laplace
from epiloop.inference.sample.tuning.outliers import move_outliers
from epiloop.inference.sample.tuning.warmup import Tuning
from epiloop.inference.workers import take
from epiloop.models.backends.batching import compiled
from epiloop.models.backends.primitive import interruptible
from epiloop.models.numpyro_bridge.traceable import TraceableSolve
from epiloop.models.priors.prior import Conditional, Hyper

_ACCEPTANCE, _FIRST_STEP = 0.8, 0.1
_TRUST = 3.0  # draws that the old metric counts as
_MOST_SWEEPS, _FIRST_SWEEPS = 25, 2  # in one call
_SECONDS_A_CALL = 30.0  # about; a call can be neither saved nor reported on until it ends


class DualAveraging(NamedTuple):
    """numpyro's state for the log step sizes, each part by (chain, region)."""

    latest: Any
    average: Any
    shortfall: Any
    iteration: Any
    centre: Any

    @classmethod
    def about(cls, step_size: np.ndarray) -> "DualAveraging":
        log_step, zero = np.log(step_size), np.zeros_like(step_size)
        return cls(log_step, log_step, zero, zero, log_step)


class NumpyroState(NamedTuple):
    """Each chain has a step size and a metric of its own in each region."""

    chains: Chains
    tuning: Tuning
    averaging: DualAveraging
    scale: np.ndarray  # (chain, region, parameter, parameter): a root of the inverse mass matrix


class NumpyroNuts:
    """A sweep draws the means given the regions, and then grows one tree in each lane."""

    state_type = NumpyroState

    def __init__(self, setup: Setup) -> None:
        self._setup, self._prior = setup, setup.target.prior
        self._solve = TraceableSolve(setup.target.density, setup.target.names, setup.target.arrays)
        self._seed = np.random.default_rng([setup.seed, 6]).integers(2**63)
        self._compiled, self._affordable = compiled(self.sweeps), _FIRST_SWEEPS

    def init(self) -> NumpyroState:
        setup, peaks = self._setup, laplace(self._setup)
        dealt = np.arange(len(peaks.number)), np.arange(setup.chains)[:, None] % peaks.number
        tuning = Tuning.first(setup, _FIRST_STEP, 1)
        averaging = DualAveraging.about(tuning.step_size)
        return NumpyroState(first_chains(setup, peaks)[0], tuning, averaging, peaks.scale[dealt])

    def step(
        self, state: NumpyroState, history: Sequence[Sweep], most: int
    ) -> tuple[NumpyroState, list[Sweep]]:
        first, ends = state.chains.sweep, [*state.tuning.window_ends, self._setup.warmup]
        count = min(most, self._affordable, *(int(end) - first for end in ends if end > first))
        began, chains = time.monotonic(), state.chains._replace(sweep=int(first))
        arguments = chains, state.averaging, state.scale, np.int64(count), self._seed
        with self._setup.target.running(), interruptible():
            averaging, record = jax.device_get(self._compiled(*arguments))
        pace = (time.monotonic() - began) / count
        self._affordable = int(np.clip(_SECONDS_A_CALL / pace, 1, _MOST_SWEEPS))

        if first >= self._setup.warmup:
            record = record._replace(training=None)
        sweeps = [take(record, index) for index in range(count)]
        chains = Chains(sweeps[-1].position, sweeps[-1].hyper, first + count)
        state = state._replace(chains=chains, averaging=averaging)
        return (self._adapt(state, [*history, *sweeps]) if chains.sweep in ends else state), sweeps

    def _adapt(self, state: NumpyroState, history: Sequence[Sweep]) -> NumpyroState:
        """End a window: rescue the chains that lag, and learn the metrics unless it is the last."""
        setup, scale = self._setup, state.scale.copy()
        tuning = state.tuning._replace(step_size=np.exp(state.averaging.average))
        if state.chains.sweep < setup.warmup:
            recent, valid = tuning.remembered(history)
            draws, gradients = column(recent, lambda x: x.position), training(recent, "gradient")
            for chain, region in np.ndindex(scale.shape[:2]):
                own, old = (chain, valid[chain, :, region], region), scale[chain, region]
                if own[1].sum() > 1:
                    learn = partial(adapted, old, draws[own], gradients[own], _TRUST)
                    scale[chain, region] = or_else(learn, old)
        no_shear = Shear.identity(0, scale.shape[-1], scale.shape[1:2])
        chains, tuning = move_outliers(setup, state.chains, tuning, history, None, no_shear)
        best = history[-1].lp.argmax(0), np.arange(scale.shape[1])
        scale = np.where((tuning.settled == chains.sweep)[..., None, None], scale[best], scale)
        tuning = tuning.in_next_window(chains.sweep)
        return NumpyroState(chains, tuning, DualAveraging.about(tuning.step_size), scale)

    # What runs on the device.

    def sweeps(
        self, chains: Chains, averaging: DualAveraging, scale: Array, count: Array, seed: Array
    ) -> tuple[DualAveraging, Sweep]:
        """Make `count` sweeps. The record has a first axis with room for the most there can be."""
        one_sweep = jax.jit(self._sweep)  # so that it is traced once, and not again for its shapes

        def advance(index: Array, carry: Any) -> Any:
            chains, averaging, record = carry
            averaging, sweep = one_sweep(chains, averaging, scale, seed)
            record = jax.tree.map(lambda rows, row: rows.at[index].set(row), record, sweep)
            return Chains(sweep.position, sweep.hyper, chains.sweep + 1), averaging, record

        shapes = one_sweep.eval_shape(chains, averaging, scale, seed)[1]
        record = jax.tree.map(lambda x: jnp.zeros((_MOST_SWEEPS, *x.shape), x.dtype), shapes)
        return jax.lax.fori_loop(0, count, advance, (chains, averaging, record))[1:]

    def _sweep(
        self, chains: Chains, averaging: DualAveraging, scale: Array, seed: Array
    ) -> tuple[DualAveraging, Sweep]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), chains.sweep))
        hyper, shape = self._draw_means(keys[0], chains), chains.position.shape[:2]
        chain, region = np.unstack(np.indices(shape))
        given, step_size = self._prior.given(region, hyper.take(chain)), jnp.exp(averaging.latest)
        lanes = jax.random.split(keys[1], shape), region, given, chains.position, scale, step_size
        sweep = jax.vmap(jax.vmap(self._transition))(*lanes)._replace(hyper=hyper)

        tuned = dual_averaging()[1](_ACCEPTANCE - sweep.stats.acceptance_rate, averaging)
        in_warmup = partial(jnp.where, chains.sweep < self._setup.warmup)
        return DualAveraging(*map(in_warmup, tuned, averaging)), sweep

    def _draw_means(self, key: Array, chains: Chains) -> Hyper:
        prior, hyper, keys = self._prior, chains.hyper, jax.random.split(key)
        levels, (low, width, _) = prior.box.level(chains.position), prior.mean_box
        if self._setup.free.mean.any():
            centre, spread = prior.mean_given(levels, hyper.sigma)
            ends = ((bound - centre) / spread for bound in (low, low + width))
            drawn = centre + spread * jax.random.truncated_normal(keys[0], *ends)
            hyper = hyper._replace(mean=jnp.where(self._setup.free.mean, drawn, hyper.mean))
        if prior.estimated.any():
            shape, scale = prior.variance_given(levels, hyper.mean)
            drawn = jnp.sqrt(scale / jax.random.gamma(keys[1], shape, scale.shape))
            hyper = hyper._replace(sigma=jnp.where(prior.estimated, drawn, hyper.sigma))
        return hyper

    def _transition(
        self, key: Array, region: Any, given: Conditional, start: Any, scale: Array, step: Any
    ) -> Sweep:
        """Move one lane, in coordinates in which its metric is the identity."""

        def potential(offset: Array) -> Array:
            position = start + scale @ offset
            likelihood = self._solve.log_likelihood(region[None], given.values(position)[None])
            return -likelihood[0] - given.log_density(position)[0]

        init_kernel, sample_kernel = hmc(potential, algo="NUTS")
        fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "max_tree_depth": MAX_DEPTH}
        end = sample_kernel(init_kernel(jnp.zeros_like(start), 0, step, rng_key=key, **fixed))
        position, deepest = start + scale @ end.z, end.num_steps >= 2**MAX_DEPTH - 1
        totals = self._solve.last_totals(region[None], given.values(position)[None])
        stats = Stats(end.accept_prob, end.diverging, end.num_steps, end.energy, deepest, step)
        learned = {"gradient": -jnp.linalg.solve(scale.T, end.z_grad)}
        by_name: dict[str, Any] = {name: total[0] for name, total in totals.items()}
        return Sweep(position, given.hyper, -end.potential_energy, by_name, stats, None, learned)
