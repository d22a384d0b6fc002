"""The No-U-Turn sampler as a state machine that takes one gradient at a time.

Under `vmap`, the usual NUTS makes every lane wait for the deepest tree. Here a lane that ends a
tree starts its next at once. The algorithm is the multinomial NUTS of Betancourt (2017), with the
iterative U-turn check of Phan, Pradhan and Jankowiak (2019). As in WALNUTS (Bou-Rabee and others,
2025), a step with a large energy error is taken again in 2, 4, ... parts. That is reversible only
if the way back needs as many parts, so the tree ends where it would need fewer. A tree also ends
once it has cost as many gradients as one of the greatest depth does without halving.

The metric is the identity: callers whiten their coordinates. All functions are for one lane.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from epiloop.inference.sample import constants

_UNIFORMS = 4  # random numbers a leaf


class PhasePoint(NamedTuple):
    """A point in phase space, in JAX or NumPy. At a trajectory's end, momentum points outwards."""

    position: Any
    momentum: Any
    log_density: Any
    gradient: Any

    @property
    def energy(self) -> Any:
        return (self.momentum**2).sum() / 2 - self.log_density

    def reversed(self) -> "PhasePoint":
        return self._replace(momentum=-self.momentum)


class Tree(NamedTuple):
    sample: PhasePoint
    log_weight: Array
    momentum_sum: Array  # in the direction of the front
    cost: Array  # gradients, for the steps between its leaves


class Counts(NamedTuple):
    """Totals since the lane began. Like `Request`, it also serves the host, with NumPy arrays."""

    trees: Any
    leaves: Any
    steps: Any  # gradients
    acceptance: Any  # the sum over trees of their mean acceptance
    divergences: Any
    depth_limit_hits: Any
    first_log_density: Any


class Request(NamedTuple):
    """What a lane is to do."""

    fresh: Any  # forget everything, and take this evaluation, at position 0, as the start
    seed: Any
    trees: Any
    step_size: Any
    max_depth: Any
    min_depth: Any  # a shorter stretch of a trajectory is not checked for a U-turn


class Leapfrog(NamedTuple):
    """An attempt at the step from the front, in 2 ** `halvings` parts."""

    position: Array  # which awaits a gradient
    momentum: Array  # half a part behind
    halvings: Array
    parts_done: Array
    checking: Array  # the halvings that the step needed, while the way back is tried; else 0


class TreeState(NamedTuple):
    leapfrog: Leapfrog
    front: PhasePoint
    back: PhasePoint
    tree: Tree
    subtree: Tree  # the half that is being added
    marks: Array  # (2, depth, position): momenta and their sums where its own subtrees begin
    depth: Array
    leaves: Array  # in the subtree
    energy: Array
    step_size: Array
    acceptance: Array  # summed over this tree
    counts: Counts


def blank(size: int) -> TreeState:
    """Return a state that awaits a fresh request."""
    vector, number, count = jnp.zeros(size), jnp.zeros(()), jnp.zeros((), jnp.int32)
    point = PhasePoint(vector, vector, number, vector)
    tree, marks = Tree(point, number, vector, count), jnp.zeros((2, constants.MAX_DEPTH, size))
    counts = Counts(count, count, count, number, count, count, number)
    leapfrog, numbers = Leapfrog(vector, vector, count, count, count), (number,) * 3
    return TreeState(leapfrog, point, point, tree, tree, marks, count, count, *numbers, counts)


class RandomNumbers:
    """The random numbers of some lanes, each of which depends on its own request alone."""

    def __init__(self, lanes: int, size: int, request: Request) -> None:
        trees, depth = int(request.trees.max()), int(request.max_depth.max())
        self._uniforms = np.zeros((lanes, (trees << depth) + 1, _UNIFORMS))
        self._momenta = np.zeros((lanes, trees + 2, size))
        self._lanes = np.arange(lanes)

    def seed(self, lane: int, seed: np.ndarray, trees: int, max_depth: int) -> None:
        rng = np.random.default_rng(seed)
        rng.standard_normal(out=self._momenta[lane, : trees + 1])
        rng.random(out=self._uniforms[lane, : (trees << max_depth) + 1])

    def next(self, started: np.ndarray, counts: Counts) -> np.ndarray:
        """Return each lane's uniforms for its next leaf, then the momentum of its next tree."""
        leaf, tree = ((started * n).astype(int) for n in (counts.leaves, counts.trees + 1))
        return np.concat([self._uniforms[self._lanes, leaf], self._momenta[self._lanes, tree]], 1)


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def _two_to(power: Array) -> Array:
    """Return 2 ** power, up to the greatest depth. Native loops cannot shift by a variable."""
    powers = np.arange(constants.MAX_DEPTH + 1, dtype=np.int32)
    return jnp.where(power == powers, 1 << powers, 0).sum(dtype=jnp.int32)


def _turning(first: Array, last: Array, total: Array) -> Array:
    middle = total - (first + last) / 2
    return ((first * middle).sum(-1) <= 0) | ((last * middle).sum(-1) <= 0)


def _cost(state: TreeState) -> Array:
    """Return the gradients that the latest step took, which are the same from either end."""
    return 3 * _two_to(state.leapfrog.checking) - 2


def _add_leaf(
    state: TreeState, leaf: PhasePoint, gain: Array, uniform: Array, min_depth: Array
) -> tuple[TreeState, Array]:
    """Add a leaf of log weight `gain` to the subtree, and say whether a part of it has turned."""
    log_weight = jnp.logaddexp(state.subtree.log_weight, gain)
    sample = _choose(uniform < jnp.exp(gain - log_weight), leaf, state.subtree.sample)
    total = state.subtree.momentum_sum + leaf.momentum
    slots = np.arange(constants.MAX_DEPTH, dtype=np.int32)
    highest = lax.population_count(state.leaves >> 1)
    closing = lax.population_count((~state.leaves & (state.leaves + 1)) - 1)  # its trailing ones
    opened = (slots == highest) & (closing == 0)
    marks = jnp.where(opened[:, None], jnp.stack([leaf.momentum, total])[:, None], state.marks)
    turns = _turning(marks[0], leaf.momentum, total - marks[1] + marks[0])
    depths = highest - slots + 1  # of the stretches that begin at the marks and end here
    turned = (turns & (depths >= jnp.maximum(min_depth, 1)) & (depths <= closing)).any()
    cost = state.subtree.cost + (state.leaves > 0) * _cost(state)
    subtree = Tree(sample, log_weight, total, cost)
    return state._replace(front=leaf, subtree=subtree, marks=marks, leaves=state.leaves + 1), turned


def _joined(tree: Tree, subtree: Tree, uniform: Array) -> Tree:
    taken = uniform < jnp.exp(subtree.log_weight - tree.log_weight)
    return Tree(
        _choose(taken, subtree.sample, tree.sample),
        jnp.logaddexp(tree.log_weight, subtree.log_weight),
        tree.momentum_sum + subtree.momentum_sum,
        tree.cost + subtree.cost,
    )


def _new_tree(state: TreeState, start: PhasePoint, step_size: Array) -> TreeState:
    return state._replace(
        front=start,
        back=start.reversed(),
        tree=Tree(start, jnp.zeros(()), start.momentum, jnp.zeros_like(state.depth)),
        depth=jnp.zeros_like(state.depth),
        energy=start.energy,
        step_size=step_size,
        acceptance=jnp.zeros(()),
    )


def _new_subtree(state: TreeState, uniform: Array) -> TreeState:
    tree = state.tree._replace(momentum_sum=-state.tree.momentum_sum)
    turned_round = state._replace(front=state.back, back=state.front, tree=tree)
    state = _choose(uniform < 0.5, turned_round, state)
    none = jnp.zeros_like(state.leaves)
    empty = Tree(state.subtree.sample, jnp.array(-jnp.inf), jnp.zeros_like(tree.momentum_sum), none)
    return state._replace(subtree=empty, leaves=none)


def _grow(
    state: TreeState, leaf: PhasePoint, reversible: Array, request: Request, random: Array
) -> tuple[TreeState, PhasePoint]:
    """Add a leaf, and begin a subtree or a tree if one has ended. Also returns the tree's draw."""
    uniform, gain = random[:_UNIFORMS], state.energy - leaf.energy
    diverged = ~(gain > -constants.DIVERGENCE)
    gain = jnp.where(diverged, -constants.DIVERGENCE, gain)
    new, turned = _add_leaf(state, leaf, gain, uniform[0], request.min_depth)
    # A step that had to be halved counts as a rejection, or tuning would let all of them need it.
    halved = state.leapfrog.checking > 0
    acceptance = state.acceptance + jnp.where(halved, 0.0, jnp.exp(jnp.minimum(gain, 0.0)))

    # The limit is on gradients, so that a lane whose steps are halved holds up no others.
    most = _two_to(request.max_depth) - 1
    stopped, spent = diverged | turned | ~reversible, new.subtree.cost >= most
    whole = (new.leaves == _two_to(new.depth)) & ~stopped & ~spent
    tree = new.tree._replace(cost=new.tree.cost + (state.leaves == 0) * _cost(state))
    tree = _choose(whole, _joined(tree, new.subtree, uniform[1]), tree)
    checked = whole & (new.depth + 1 >= request.min_depth)
    stopped |= checked & _turning(-new.back.momentum, leaf.momentum, tree.momentum_sum)
    limited = ~stopped & (spent | (whole & (tree.cost >= most)))
    ended, old = (stopped | limited) & ~request.fresh, state.counts
    mean_acceptance = acceptance / (_two_to(new.depth) - 1 + new.leaves)
    counts = old._replace(
        trees=old.trees + ended,
        leaves=old.leaves + 1,
        acceptance=old.acceptance + jnp.where(ended, mean_acceptance, 0.0),
        divergences=old.divergences + (ended & diverged),
        depth_limit_hits=old.depth_limit_hits + (ended & limited),
    )
    new = new._replace(tree=tree, depth=new.depth + whole, acceptance=acceptance, counts=counts)

    low, high = constants.JITTER
    step_size = request.step_size * (low + (high - low) * uniform[2])
    draw = _choose(request.fresh, leaf, tree.sample)
    start = draw._replace(momentum=random[_UNIFORMS:])
    new = _choose(ended | request.fresh, _new_tree(new, start, step_size), new)
    return _choose(ended | request.fresh | whole, _new_subtree(new, uniform[3]), new), draw


def advance(
    state: TreeState, request: Request, random: Array, log_density: Array, gradient: Array
) -> tuple[TreeState, PhasePoint]:
    """Take the log density and its gradient at `state.leapfrog.position`, and move on.

    The lane is finished when `counts.trees` reaches `request.trees`: the point that this call
    returns is then its draw.
    """
    fresh, (position, momentum, halvings, parts, checking) = request.fresh, state.leapfrog
    zero = jax.tree.map(jnp.zeros_like, state.counts)._replace(first_log_density=log_density)
    counts = _choose(fresh, zero, state.counts)
    state = state._replace(counts=counts._replace(steps=counts.steps + 1))
    momentum += state.step_size / (2 * _two_to(halvings)) * gradient
    here = PhasePoint(jnp.where(fresh, 0.0, position), momentum, log_density, gradient)

    error = jnp.abs(here.energy - state.front.energy)
    arrived = (parts + 1 == _two_to(halvings)) | ~(error < jnp.inf)
    close, back = error <= constants.STEP_TOLERANCE, (checking > 0) & ~fresh
    last = jnp.where(back, halvings + 1 == checking, halvings == constants.MAX_HALVINGS)
    settled = arrived & (close | last)
    turn_back = settled & ~back & ~fresh & (halvings > 0) & (error < jnp.inf)
    complete = fresh | (settled & ~turn_back)

    leaf = _choose(back, state.front.reversed(), here)
    grown, draw = _grow(state, leaf, ~(back & close), request, random)
    waiting = state._replace(front=_choose(turn_back, here.reversed(), state.front))
    new = _choose(complete, grown, waiting)

    checking = jnp.where(complete, 0, jnp.where(turn_back, halvings, checking))
    halvings = jnp.where(complete | turn_back, 0, halvings + arrived)
    origin, size = _choose(arrived | fresh, new.front, here), new.step_size / _two_to(halvings)
    halfway = origin.momentum + size / 2 * origin.gradient
    parts = jnp.where(arrived | fresh, 0, parts + 1)
    leapfrog = Leapfrog(origin.position + size * halfway, halfway, halvings, parts, checking)
    return new._replace(leapfrog=leapfrog), draw


class Report(NamedTuple):
    """What the host learns after each gradient. The last three are of the draw, once finished."""

    counts: Counts
    log_density: np.ndarray
    energy: np.ndarray
    position: np.ndarray

    @staticmethod
    def size(dimensions: int) -> int:
        return len(Counts._fields) + 2 + dimensions

    @classmethod
    def read(cls, rows: np.ndarray) -> "Report":
        """Unpack the (lane, number) reports of `advance_packed`."""
        count = len(Counts._fields)
        return cls(
            Counts(*rows.T[:count]), rows[:, count], rows[:, count + 1], rows[:, count + 2 :]
        )


def advance_packed(
    state: Array, request: Request, random: Array, log_density: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Advance a state that is one vector. Returns it, the next position and a packed `Report`.

    A lane that has finished runs on, and its later reports mean nothing.
    """
    before = ravel_pytree(blank(len(gradient)))[1](state)
    after, draw = advance(before, request, random, log_density, gradient)
    numbers = jnp.stack([*after.counts, draw.log_density, draw.energy])
    report = jnp.concatenate([numbers, draw.position])
    return ravel_pytree(after)[0], after.leapfrog.position, report


@cache
def packed_size(size: int) -> int:
    return sum(x.size for x in jax.tree.leaves(jax.eval_shape(lambda: blank(size))))
