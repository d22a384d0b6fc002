"""Whatever points and gradients a region's chains have met, its tuning stays usable."""

import jax
import numpy as np
import pytest

from epiloop.inference.linear_algebra import scale_from_precision, solve
from epiloop.inference.run import infer
from epiloop.inference.sample.geometry.mixture import Mixture
from epiloop.inference.sample.geometry.shear import Shear
from epiloop.inference.sample.tuning import adaptation
from epiloop.inference.sample.tuning.adaptation import Geometry, Seen, relearned
from epiloop.inference.settings import Settings

SIZE, COUNT = 6, 160
SPOILERS = {
    "nothing": lambda x, rng: x,
    "collinear": lambda x, rng: x[:, :2] @ rng.standard_normal((2, SIZE)),
    "nearly collinear and large": lambda x, rng: 1e9 * x[:, :1] * rng.random(SIZE) + x,
    "constant": lambda x, rng: 0 * x + x[0],
    "a constant column": lambda x, rng: np.where(np.arange(SIZE) == rng.integers(SIZE), 1.0, x),
    "huge": lambda x, rng: 1e30 * x,
    "a few huge": lambda x, rng: np.where(rng.random(x.shape) < 0.02, 1e30, x),
    "tiny": lambda x, rng: 1e-30 * x,
}


@pytest.mark.parametrize("on_points", SPOILERS)
def test_tuning_survives(on_points):
    old = Geometry(Shear.identity(3, SIZE), np.eye(SIZE), Mixture.none(SIZE), np.zeros(()))
    for seed, (on_gradients, spoil) in enumerate([*SPOILERS.items()] * 2):
        rng = np.random.default_rng(seed)
        points = rng.standard_normal((COUNT, SIZE))
        seen = SPOILERS[on_points](points, rng), spoil(-points, rng), np.arange(COUNT) % 4
        new = relearned(old, Seen(*seen, SIZE / 2), np.ones(SIZE, bool))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(new)), on_gradients
        assert np.linalg.matrix_rank(new.scale) == SIZE, on_gradients
        if on_points == on_gradients == "nothing":
            assert new is not old and new.shear.pivot.sum() == 3


def test_one_bad_matrix_spoils_no_other():
    good = np.array([[2.0, 1.0], [1.0, 3.0]])
    stack = np.stack([good, np.ones((2, 2)), np.full((2, 2), np.nan), 1e300 * good, -good])
    np.testing.assert_allclose(solve(stack, stack)[0], np.eye(2), atol=1e-12)
    scales = scale_from_precision(stack)
    assert np.isfinite(scales).all()
    np.testing.assert_allclose(scales[0] @ scales[0].T, np.linalg.inv(good))


def test_a_fit_goes_on_with_its_last_good_tuning(lines, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(adaptation, "adapted", fail)
    fit = infer(lines.problem(), Settings(draws=20, warmup=20, restarts=0, shared="published"))
    assert (fit.draws["level"].std("draw") > 0.1).all()
