"""A mask that pinches to zero width draws a warning, however it is written, and no other does."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxmh
from jaxmh import AccuracyWarning, Box, Model
from jaxmh.fields import interpolate
from tests.ensemble.verdicts import TURN, verdict
from tests.sampling import KEY

SIDE = 40
ROWS, COLUMNS = np.indices((SIDE, SIDE))
RHOMBUS = np.abs(ROWS - 20) + np.abs(COLUMNS - 20)  # Its level lines are pixels corner to corner.
FRAME = np.maximum(np.abs(ROWS - 20), np.abs(COLUMNS - 20))  # Those of this share their faces.
MIDDLE = [20.5, 20.5]


def masked(is_masked, **settings):
    return Model(lambda x, p: 1.0, lambda x, p: jnp.where(is_masked(x), -jnp.inf, 0.0), **settings)


def looked_up(table):
    return lambda x: jnp.asarray(table)[tuple(jnp.floor(x).astype(np.int32))]


def pixels(table, periodic=False):
    return masked(looked_up(table), domain=Box([0] * table.ndim, table.shape, periodic))


def with_pixels(table, *places):
    table = table.copy()
    table[tuple(np.transpose(places))] ^= True
    return table


def place_of_pinch(model, starts, dt=2e-3, n_steps=20_000):
    message = verdict(model, np.atleast_2d(starts), dt, n_steps)
    found = re.match(r"The mask pinches to zero width at x = \[(.*?)\]", message or "")
    assert found, message
    return np.array(found[1].split(","), float)


@pytest.mark.slow
def test_an_outline_leaks_until_it_is_thickened():
    def escaped(outline):
        axis, table = np.arange(SIDE) + 0.5, np.where(outline, np.nan, 1.0)
        model = Model(lambda x, p: interpolate(x, (axis, axis), p), domain=Box([0, 0], SIDE))
        step = jaxmh.metropolis(model, 1 / 72)  # Steps of a sixth of a pixel.
        x = jaxmh.simulate(step, KEY, MIDDLE, table, n_steps=1500, n_paths=256).x
        return np.mean(looked_up(RHOMBUS > 4)(x.T))

    with pytest.warns(AccuracyWarning, match="touch only at a corner.*binary_dilation"):
        assert escaped(RHOMBUS == 4) > 0.25
    assert escaped(ndimage.binary_dilation(RHOMBUS == 4)) == 0


def quadrants(x):
    """Two quadrants that meet at (3, 1)."""
    return (x[0] > 3) == (x[1] > 1)


def indefinite(x, p):
    return jnp.eye(2) + jnp.where(quadrants(x), 2.0, 0.5) * (1 - jnp.eye(2))


@pytest.mark.parametrize(
    "model",
    [
        Model(lambda x, p: jnp.where(quadrants(x), 0.0, 1.0), dim=2),
        Model(indefinite, dim=2, anisotropy="full"),
        Model(lambda x, p: 1.0, lambda x, p: jnp.where(quadrants(x), -20.0, 0.0), dim=2),
        Model(lambda x, p: jnp.where(quadrants(x), 1e-8, 1.0), dim=2),
        Model(lambda x, p: 1.0, lambda x, p: 0 * jnp.log((3 - x[0]) * (x[1] - 1)), dim=2),
        masked(lambda x: jnp.prod(TURN @ (x - jnp.array([3.0, 1.0]))) > 0, dim=2),
        masked(lambda x: jnp.abs(x[0] - 3) < 0.3 * jnp.abs(x[1] - 1), dim=2),
        masked(lambda x: jnp.abs(x[0] - 3) < 1 - x[1], domain=Box([-9, -9], [9, 1])),
    ],
    ids=[
        "D = 0",
        "indefinite D",
        "finite",
        "tiny D",
        "NaN rho",
        "oblique",
        "sharp",
        "against a wall",
    ],
)
def test_a_pinch_is_placed_however_it_is_written(model):
    start = [0.0, 0.5] if model.domain else [0.0, 1.2]
    np.testing.assert_allclose(place_of_pinch(model, start), [3, 1], atol=0.05)


def test_one_missing_corner_of_a_frame():
    found = place_of_pinch(pixels(with_pixels(FRAME == 9, (29, 11))), MIDDLE)
    np.testing.assert_allclose(found, [29, 12], atol=0.05)


def test_a_pinch_across_a_seam_and_in_other_units():
    table, unit = np.roll(with_pixels(FRAME == 5, (25, 25)), 18, axis=0), 1e-7
    model = masked(lambda x: looked_up(table)(x / unit), domain=Box([0, 0], SIDE * unit, True))
    found = place_of_pinch(model, [38.5 * unit, 20.5 * unit], 2e-3 * unit**2)
    np.testing.assert_allclose(found / unit, [3, 25], atol=0.05)


def test_a_pinch_near_few_of_the_starts_in_a_run_without_end():
    model = masked(lambda x: quadrants(x) & (x @ x < 25), dim=2)
    starts = np.repeat([[0.0, 1.2], [4e3, 0.0]], [20, 80], axis=0)
    np.testing.assert_allclose(place_of_pinch(model, starts, n_steps=10**8), [3, 1], atol=0.05)


@pytest.mark.parametrize(
    ("other", "axes"), [((4, 4, 3), 2), ((4, 4, 4), 3)], ids=["edge", "corner"]
)
def test_voxels_that_touch(other, axes):
    solid = with_pixels(np.ones((8, 8, 8), bool), (3, 3, 3), other)
    found = place_of_pinch(pixels(solid), [3.5, 3.5, 3.5], n_steps=500)
    np.testing.assert_allclose(found[:axes], 4, atol=0.05)


BALL = np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 6
HEALTHY = {
    "a staircase": (pixels(RHOMBUS > 9), MIDDLE),
    "a staircase of voxels": (pixels(~BALL), [8.0, 8.0, 8.0]),
    "a gap of one pixel": (pixels(with_pixels(FRAME == 6, (26, 20))), MIDDLE),
    "a pinch behind a wall": (pixels((FRAME == 4) | (RHOMBUS == 14)), MIDDLE),
    "a sharp obstacle": (masked(lambda x: jnp.abs(x[1] - 2) < 0.1 * (x[0] - 1), dim=2), [0, 0]),
    "a sharp inlet": (masked(lambda x: jnp.abs(x[1]) > 0.1 * (9 - x[0]), dim=2), [0, 0]),
    "a disk that fills its box": (masked(lambda x: x @ x > 9, domain=Box([-3, -3], 3)), [0, 0]),
    "corners set apart": (
        masked(lambda x: quadrants(x) & (jnp.abs(x[0] - 3) > 0.2), dim=2),
        [0, 1.2],
    ),
    "a pinch far away": (masked(lambda x: quadrants(x - jnp.array([60.0, 0])), dim=2), [0, 1.2]),
    "a pinch high up": (
        Model(
            lambda x, p: 1.0, lambda x, p: jnp.where(quadrants(x), -jnp.inf, -9 * x[0] ** 2), dim=2
        ),
        [0, 1.2],
    ),
    "solid voxels corner to corner": (
        pixels(with_pixels(np.zeros((8, 8, 8), bool), (3, 3, 3), (4, 4, 4))),
        [1.0, 1.0, 1.0],
    ),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_mask_that_does_not_leak(name):
    model, start = HEALTHY[name]
    assert verdict(model, np.array([start], float), 2e-3, 20_000) is None


def test_a_pinch_behind_the_wall_of_a_surface():
    def model(permeability):
        surface = jaxmh.Surface(jaxmh.shapes.sphere([0.0, 1.0], 2.0), permeability)
        return masked(quadrants, dim=2, surface=surface)

    assert verdict(model(0.0), np.array([[0.0, 1.2]]), 2e-3, 20_000) is None
    np.testing.assert_allclose(place_of_pinch(model(1.0), [0.0, 1.2]), [3, 1], atol=0.05)


def test_an_evenly_thin_wall_is_no_pinch():
    model = masked(lambda x: jnp.abs(x[0] - 0.5) < 0.01, dim=2)
    assert "A barrier at x[0]" in verdict(model, np.zeros((1, 2)), 2e-3)
