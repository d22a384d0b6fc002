"""Every tuning constant of the samplers, with its reason.

None changes the posterior that is sampled. `benchmarks/devices.py` switches a device off by setting
its constant, so the samplers read them from this module when they need them.
"""

from typing import NamedTuple

# Warm-up.
WARMUP = 120  # sweeps; half as many where the posterior is nearly normal
CURVED_WARMUP = 150  # since chains go on finding more of a ridge
WINDOW_ENDS = (0.06, 0.14, 0.28, 0.5, 0.8, 1.0)  # shares of warm-up; they double, as in Stan
CURVED_WINDOW_ENDS = (0.04, 0.08, 0.15, 0.26, 0.42, 0.62, 0.85, 1.0)  # each shows more ridge
AGAIN_WINDOW_ENDS = (20, 32)  # sweeps of a further warm-up, which starts from the failed draws
SHORTEST_WINDOW = 5  # sweeps
FEWEST_SWEEPS = 20  # from which mixing can be judged
REMEMBERED = 0.6  # the latest share of warm-up is learned from, since chains began too far out
WITHOUT_JUMPS = 0.25  # the first share of warm-up; they could empty a peak of unlearned shape
DISPERSION = 2.0  # chains start this many times wider than the Laplace approximation
NEGLIGIBLE = 3.0  # a chain is moved if its place is short by this log mass: 5% of the best's

# The posterior's shape, by the Laplace approximation's error in log density.
NEARLY_NORMAL = 2.0  # below this in every region, the first metric is all but right
CURVED = 2.5  # above this in the median region, no metric will do without a shear transform
MOST_TO_SHEAR = 32  # parameters; the cost of fitting a transform grows with their fourth power

# Step sizes.
FIRST_STEP, FIRST_JOINT_STEP = 0.1, 0.3  # in units of the metric
STEP_SIZES = (1e-5, 2.0)  # leapfrog is unstable beyond 2, even on a normal
GAIN, GAIN_DECAY = 1.5, 0.7  # of Robbins-Monro: bold at a window's start, and settled at its end
ACCEPTANCE = 0.75  # below Stan's 0.8, since a step that goes wrong is halved
CURVED_ACCEPTANCE = 0.6  # ripples lose some energy however short the steps
RARE_TROUBLE, OFTEN_STUCK = 0.01, 0.25  # a failed region that diverges or sticks more aims higher

# Trajectories.
MAX_DEPTH = 8
DIVERGENCE = 1000.0  # energy error, as in Stan
STEP_TOLERANCE = 3.0  # the energy error of one step, beyond which it is halved
MAX_HALVINGS = 4  # enough for the corners where a `min` or `max` changes sides
HARDEST_KICK = 40.0  # the most that a joint step changes the momentum where the density jumps
JITTER = (0.7, 1.2)  # of each tree's step size, so that no narrow place traps a chain for good
SLOW = 2.0  # a width, in units of the metric, that trees would turn too soon to cross
DEEPEST_MINIMUM = 6  # the greatest depth that a tree is then made to reach
JOINT_STEPS, FIRST_JOINT_STEPS = (4, 160), 64  # of a joint trajectory

# The effort of a sweep.
EFFICIENCY = 0.15  # effective draws a sweep wanted of the slowest quantity, whatever they cost
AMPLE_EFFICIENCY = 0.42  # wanted instead, as far as the next line's gradients a sweep will buy it
AMPLE_GRADIENTS, CURVED_AMPLE_GRADIENTS = 64, 18  # a curved fit runs long for its hard regions
MAX_TREES, MAX_JOINT_TRAJECTORIES = 16, 4
MAX_GRADIENTS = 320  # a sweep for one region, since all wait for it; doubled whenever it fails
CURVED_GRADIENTS = 48  # fewer, since there jumps do most of the mixing
FAILED_GRADIENTS, EVER_GRADIENTS = 40, 640  # the fewest once it has failed, and the most
HARD = 20  # gradients a sweep, beyond which jumps are tried even within one peak
TRIES = 1.5  # candidates for jumps, for each of those gradients. One costs half a gradient

# Geometry.
LAYERS = 5  # of a shear transform: about as many directions as the data pin tightly
VISITED = 6  # points kept from a sweep's trajectories, since a transform needs hundreds
MOST_POINTS = 800  # that it is fitted to; more cost time and add little
WALLS = 1.5  # thicknesses of a soft wall in a share's standard deviation
COMPONENTS = 8  # of a region's mixture
TAILS = 20  # its degrees of freedom
LONG = 1.8  # a width, in units of the metric, at which a component is worth splitting
REACH = 2.5  # widths along its longest axis, or the ends of a ridge are drawn too seldom
OVERRELAXATION = -0.7  # the correlation of a mean with its last value, given the regions
INTERWEAVING_ACCEPTANCE = 0.6  # near the best for a Langevin step

# DREAM, and numpyro's NUTS.
DREAM_ACCEPTANCE, DREAM_FIRST_STEP = 0.2, 0.3  # near the best for a random walk
DREAM_FIRST_JUMPS, DREAM_MAX_JUMPS, DREAM_JOINT_JUMPS = 100, 1200, 64  # a sweep
DREAM_ARCHIVE = 400  # states
NUMPYRO_ACCEPTANCE = 0.8  # its default, since it does not halve steps

# When to stop.
FEWEST_DRAWS = 8  # made even if time has run out
FIRST_CHECK, CHECK_GROWTH = 100, 1.3  # draws. Few looks, so that luck seldom passes a bad run
FAR = 50  # effective draws. A region that fails with fewer needs a new kernel, not a longer run
SEPARABLE = 0.05  # of a variance, that a region may lose by drawing again alone: 2.5% of a width
FEW_FAILING = 0.3  # of separable regions. Redoing so few costs less than extending all
MANY_TROUBLED = 0.15  # of other regions. If so many diverge or stick, no longer run is tried
LONG_RUN = 3  # verdicts after the first. Drawing on until then costs less than starting anew
TOLERATED = 0.03  # of regions may stay at fault, since the last few cost as much as the rest
IMPRECISE = 0.05  # of regions may have imprecise totals; any, once the fit has had to adapt again
PATIENCE = 4  # further warm-ups, or longer runs, for the last regions of a converged fit
MAX_RECORD_BYTES = 2**28  # judging the draws takes several copies of them


class Ridge(NamedTuple):
    """What suits a joint move, by the shape of the ridge on which the shared values lie."""

    warmup: int  # sweeps
    acceptance: float
    crossing: float  # a trajectory's time, in the posterior's typical widths
    first_step: float  # of the regions
    first_pace: float  # of the shared values, as a share of their widths
    first_crossing: float | None  # if those widths can be trusted before they are learned


def ridge(straight: bool) -> Ridge:
    """A curved ridge is slow to cross, and shorter steps do little for the error at its corners.

    On a straight one the first metric is good, steps are cheap beside the rest of a sweep, and a
    refusal wastes all of it.
    """
    return (
        Ridge(100, 0.7, 4.0, 0.6, 1.0, 2.5) if straight else Ridge(300, 0.45, 2.5, 0.1, 0.1, None)
    )
