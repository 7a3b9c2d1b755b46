"""The table of an image, against a plain reading of its labels; and the errors for bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Image
from jaxmh.voxels import AREA_LEVELS, LONGEST_RUN
from problems import images
from tests.sampling import KEY

PADDING = {"wall": "constant", "periodic": "wrap", "mirror": "symmetric"}


@pytest.mark.parametrize("edge", PADDING)
def test_runs_and_their_neighbours_are_those_of_the_continued_image(edge):
    labels = np.random.default_rng(0).choice([0, 1, 300], (7, 5), p=[0.6, 0.2, 0.2])
    labels[:, 2] = 1  # An endless run, unless there are walls.
    voxels, reach = Image(labels, edges=[edge, "wall"])._voxels, 3 * LONGEST_RUN
    padded = np.pad(labels + 1, ((reach, reach), (0, 0)), PADDING[edge]) - 1

    @jax.jit
    def read(cell):
        run = voxels.run(cell, 0)
        return voxels.label(cell), run, voxels.neighbour(cell, 0, run, True)

    def n_alike(line):
        return min(np.argmax(np.append(line, -2) != line[0]), LONGEST_RUN + 1)

    cells = np.indices(voxels.extent, np.int32).reshape(2, -1)
    label, run, other = jax.device_get(read(list(cells)))
    for k, (i, j) in enumerate(cells.T):
        up, down = padded[reach + i :, j], padded[reach + i :: -1, j]
        assert (label[k], run.lower[k], run.upper[k]) == (up[0], 1 - n_alike(down), n_alike(up))
        beyond = up[n_alike(up) :]
        assert other.exists[k] == (beyond[0] >= 0)
        if other.exists[k]:
            assert (other.label[k], other.length[k]) == (beyond[0], n_alike(beyond))


def area_of(image):
    voxels = image._voxels
    words = np.asarray(voxels.table).reshape(-1, 1 + len(voxels.shape))[:, 1:] & 0xFF
    words = words.reshape(*voxels.shape, -1)
    shares = np.where(words < AREA_LEVELS, (words + 1) / AREA_LEVELS, 0)
    for axis, edge in enumerate(voxels.edges):
        np.moveaxis(shares[..., axis], axis, 0)[0] *= edge == "periodic"
    shares = shares.reshape(-1, len(voxels.shape)).sum(axis=0)
    return shares @ (np.prod(voxels.spacing) / np.array(voxels.spacing))


def test_a_staircase_gets_the_area_of_its_sphere():
    ball, true = images.ball(12, 32), 4 * np.pi * 12**2
    assert area_of(Image(ball)) == pytest.approx(true, rel=0.02)
    assert area_of(Image(ball[::2], (2.0, 1.0, 1.0))) == pytest.approx(true, rel=0.03)
    assert area_of(Image(ball, correct_area=False)) == pytest.approx(1.5 * true, rel=0.02)


@pytest.mark.parametrize("shift", [0, 5])
def test_a_neighbour_beyond_a_thin_gap_takes_no_area_away(shift):
    def area(period):
        offsets = np.indices((period, period)) - (period - 1) / 2
        return area_of(Image(np.roll(np.hypot(*offsets) < 7.2, shift, (0, 1)), edges="periodic"))

    assert area(16) == area(32) == pytest.approx(2 * np.pi * 7.2, rel=0.02)


def test_a_surface_goes_on_in_its_mirror_image():
    ball = images.ball(12, 32)
    assert 8 * area_of(Image(ball[16:, 16:, 16:])) == pytest.approx(area_of(Image(ball)))


def test_a_voxel_takes_eight_bytes():
    image = Image(images.ball(12, 32))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(image)) < 8.01 * 32**3


def test_the_label_at_points():
    image = Image([[0, 1, 2], [3, 4, 5]], [2.0, 0.5], ["mirror", "periodic"])
    points = [[0.1, 0.6], [2.0, 1.0], [4.5, 0.1], [-0.5, -0.1], [8.1, 1.6]]
    assert image.label(points).tolist() == [1, 5, 3, 2, 0]
    assert jax.jit(Image.label)(image, jnp.array(points[1])) == 5


TWO = Image(images.ball(2, 6, 2))
MODEL = TWO.model([1.0, 0.0])


def started(model, x0, params=None):
    return jaxmh.simulate(jaxmh.metropolis(model, 0.01), KEY, x0, params, n_steps=1, n_paths=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Image(np.ones((2, 2))), "whole numbers or booleans, not float64"),
        (lambda: Image([0, 1]), "2 or 3 axes"),
        (lambda: Image([[-1, 0]]), "from -1 to 0"),
        (lambda: Image([[0]], [1.0, 1.0, 1.0]), "one for each of 2 axes"),
        (lambda: Image([[0]], 0.0), "spacing must be positive"),
        (lambda: Image([[0]], edges="open"), "edges must be"),
        (lambda: jax.jit(lambda h: Image([[0]], h))(1.0), "outside jit"),
        (lambda: TWO.label([1.0, 1.0, 1.0]), "the image has 2 axes"),
        (lambda: Image([[0, 85]]).model([1.0, 0.0]), "each label from 0 to 85"),
        (lambda: TWO.model([1.0, -1.0]), "diffusivity must be finite, and 0 or more"),
        (lambda: TWO.model([1.0, 1.0], [1.0]), "density has shape"),
        (lambda: TWO.model([1.0, 1.0], permeability=[1.0, 2.0]), "one number or have shape"),
        (lambda: TWO.model([1.0, 1.0], permeability=[[0, 1], [2, 0]]), "must be symmetric"),
        (lambda: TWO.model(lambda x, p: p), r"is called with \(params\)"),
        (lambda: started(MODEL, [3.0, 3.0]), "label 1 of the image, which is a wall"),
        (lambda: started(MODEL, [7.0, 0.5]), "outside the domain"),
        (lambda: started(TWO.model(lambda p: p), [0.5, 0.5], [1.0, -1.0]), "diffusivity must be"),
        (lambda: jaxmh.mala(MODEL, 0.1), "mala cannot honour an image"),
        (lambda: jaxmh.skew(MODEL, 0.1, [1.0]), "skew cannot honour an image"),
        (lambda: jaxmh.with_flow(jaxmh.metropolis(MODEL, 0.1), lambda x, p: x), "cannot honour"),
        (
            lambda: jaxmh.calibrate.fit(
                MODEL, 1.0, jaxmh.calibrate.transitions(np.eye(2) * np.ones((9, 1, 1)), dt=1.0)
            ),
            "cannot honour an image",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
