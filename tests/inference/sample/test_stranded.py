import numpy as np

from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.interface import Sweep
from epiloop.inference.sample.moves.jumps import stranded


def test_a_chain_is_stranded_only_while_it_stays_where_the_mixture_does_not_reach():
    position = np.random.default_rng(0).standard_normal((10, 4, 4, 3))  # sweep, chain, region
    lp = -(position**2).sum(-1) / 2
    position[:, 0, 1:3, 0] += 9  # on a second peak, as high as the first
    position[:2, 0, 3, 0] += 9
    mixture = Mixture.none(3, (4,))._replace(number=np.array([1, 1, 2, 1]))
    mixture.centre[2, 1, 0] = 9
    sweeps = [Sweep(x, None, density, {}, None) for x, density in zip(position, lp, strict=True)]
    found = stranded(sweeps, Shear.identity(0, 3, (4,)), mixture)
    assert found.tolist() == [False, True, False, False]
