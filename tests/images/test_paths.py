"""Paths through images, against exact answers."""

import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmh
from jaxmh import AccuracyWarning, Equilibrium, Image
from jaxmh.step import along_axes
from jaxmh.step.exchange import repeated_local_time
from problems import images
from tests.sampling import KEY, fits, misses

LONG_STEPS = pytest.mark.filterwarnings("ignore:A step is|Steps of .* voxels are slowed")


def by_label(image, label):
    return lambda x: jnp.where(image.label(x) == label, -1.0, 1.0)


def test_the_local_time_at_many_planes():
    spacing = np.geomspace(0.05, 20, 200)[:, None]
    t = spacing * np.linspace(0, 0.5, 11)
    gaps = np.abs(t + spacing * np.arange(-200, 201)[:, None, None])
    exact = np.sum(2 * (stats.norm.pdf(gaps) - gaps * stats.norm.sf(gaps)), axis=0)
    np.testing.assert_allclose(jax.jit(repeated_local_time)(t, spacing), exact, atol=2e-4)


@pytest.mark.slow
@LONG_STEPS
def test_equilibrium_is_drawn_and_kept_at_any_step():
    """Each voxel is counted in two halves. The wrong variant leaves rho out of the counts."""
    labels, spacing = np.random.default_rng(1).integers(4, size=(5, 4, 3)), np.array([1, 0.7, 2])
    image, density = Image(labels, spacing, ["wall", "periodic", "mirror"]), [1.0, 3.0, 0.5, 1.0]
    rates = np.array([[0, 1, np.inf, 1], [1, 0, 0.2, 1], [np.inf, 0.2, 0, 1], [1, 1, 1, 0]])
    model = image.model([1.0, 0.1, 0.5, 0.0], density, rates)
    halves = np.concatenate([labels, labels[..., ::-1]], axis=2).repeat(2, axis=0)
    for step, n_steps in ((0.3, 0), (0.3, 20), (2, 20), (200, 20)):
        call = jaxmh.metropolis(model, step**2 / 2), KEY, Equilibrium()
        x = np.asarray(jaxmh.simulate(*call, n_steps=n_steps, n_paths=2**16).x) / spacing
        counts = np.histogramdd(x, halves.shape, [(0, 5), (0, 4), (0, 6)])[0]
        assert counts[halves == 3].sum() == 0
        assert fits(counts[halves < 3], np.take(density, halves[halves < 3]))
        assert not fits(counts[halves < 3], np.ones(np.sum(halves < 3)))


@pytest.mark.slow
@LONG_STEPS
def test_no_path_passes_where_pixels_touch_at_a_corner():
    assert images.escapes_from_outline(3.0, 30, 10**6) == 0


@pytest.mark.slow
def test_the_electrode(data):
    image = Image(images.electrode_labels(data("electrode/electrode.tiff")), edges="mirror")
    for values, exact in images.ELECTRODE.items():
        found = images.spread_over_time(image.model(values), 0.5, 50, 2**16)
        assert abs(found.mean - exact) - 0.01 * exact < 4 * found.stderr < 0.02 * exact
    with pytest.warns(AccuracyWarning, match="changes of label.*dt = 0.1"):
        found = images.spread_over_time(image.model(values), 2, 50, 2**15)
    assert found.mean < 0.97 * exact


@pytest.mark.slow
def test_a_layer_of_one_voxel_loses_no_flux():
    """With the local time of a single plane, it would be 13% slow at this step."""
    found = images.across_layers(0.01, 0.5, 2**16)
    assert misses(found, 1.0) < 4 < misses(found, 0.87) / 3


def in_thin_layers(estimate, values):
    """A path starts beside a layer of one pixel, which is the shorter run in its own steps."""
    image = images.layers()
    model = image.model(lambda p: [1.0, p[0]], lambda p: [1.0, p[1]], lambda p: p[2])
    call = image.label, jaxmh.metropolis(model, 0.5), KEY, [2.9, 0.5], values
    return estimate(*call, n_steps=3, n_paths=2**21)


@pytest.mark.slow
@LONG_STEPS
def test_the_score_is_the_derivative_of_the_chain():
    values = np.array([0.5, 2.0, 1.0])
    changes = 0.1 * np.diag(values)
    ends = [[in_thin_layers(jaxmh.expectation, values + s * c) for c in changes] for s in (1, -1)]
    (up, up_error), (down, down_error) = np.swapaxes(ends, 1, 2)
    slopes, errors = (up - down) / (0.2 * values), np.hypot(up_error, down_error) / (0.2 * values)

    def n_errors_off():
        found = in_thin_layers(jaxmh.sensitivity, values)
        return np.abs(found.mean - slopes) / np.hypot(found.stderr, errors)

    assert np.all(n_errors_off() < 4)
    sharp = mock.patch.object(along_axes, "_taper", jnp.ones_like)
    with sharp, mock.patch.dict("os.environ", JAXMH_REWRITE="0"):  # The second compiles anew.
        assert n_errors_off()[0] > 8


@pytest.mark.slow
def test_passage_through_layers_to_a_wall_that_absorbs():
    """The mean time is the integral of the mass behind each resistance, over rho at the start."""
    labels = np.array([0, 0, 0, 1, 1, 1, 2])[:, None] + np.zeros(2, int)
    image = Image(labels, [0.5, 3.0])
    model = image.model([1.0, 0.5, 0.0], [1.0, 2.0, 1.0], 3.0)
    call = lambda path: path.time, jaxmh.metropolis(model, 0.016), KEY, [0.0, 1.0]
    sizes, absorbed = {"n_steps": 8000, "n_paths": 2**12}, 1.5**2 / 2 + 1.5 / 3 + 1.5 * 3
    assert misses(jaxmh.expectation(*call, **sizes, target=lambda x: 3 - x[0]), absorbed) < 4
    wall = {"target": by_label(image, 2), "reactivity": 2.0}
    assert misses(jaxmh.expectation(*call, **sizes, **wall), absorbed + 4.5 / (2 * 2)) < 4


@pytest.mark.slow
def test_a_label_is_reached_by_touching_it():
    """Without the touches between two steps, the time would be 9.3."""
    image = Image((np.arange(6) >= 4)[:, None] & np.ones(2, bool), edges=["wall", "periodic"])
    call = jaxmh.metropolis(image.model(lambda p: [p, 0.3]), 0.125), KEY, [0.0, 1.0], 1.0
    sizes = {"n_steps": 1000, "n_paths": 2**15, "target": by_label(image, 1)}
    found = jaxmh.expectation(lambda path: path.time, *call, **sizes)
    assert misses(found, 8.0) < 4 < misses(found, 9.3)
    found = jaxmh.sensitivity(lambda path: path.time, *call, **sizes)
    assert misses(found, -8.0) < 4 < misses(found, 0.0) / 3


@pytest.mark.slow
def test_mistakes_about_a_mirror_and_a_wall_are_named():
    image = Image([[0, 0], [0, 0], [0, 1]], edges="mirror")
    call, sizes = (jaxmh.metropolis(image.model([1.0, 0.0]), 0.01), KEY), {"n_paths": 16}
    with pytest.warns(AccuracyWarning, match="Along axis 0, x runs through the image and its"):
        jaxmh.first_passage(*call, [0.5, 0.5], target=lambda x: 3 - x[0], n_steps=1, **sizes)
    with pytest.raises(ValueError, match="found no mass"):
        jaxmh.simulate(*call, Equilibrium(where=lambda x: image.label(x) == 1), n_steps=1, **sizes)


@pytest.mark.slow
def test_what_an_image_cannot_give_is_refused_or_nan():
    image = images.layers()
    step = jaxmh.metropolis(image.model(lambda p: [1.0, p]), 0.01)
    call, sizes = (step, KEY, [0.5, 0.5], 1.0), {"n_steps": 2, "n_paths": 16}
    with pytest.raises(ValueError, match='gradient="pathwise" does not hold'):
        jaxmh.sensitivity(jnp.sum, *call, **sizes, gradient="pathwise")
    with pytest.raises(ValueError, match="On an image there is no gradient"):
        jaxmh.sensitivity(lambda s: s.x[0] < s.params, *call, **sizes, state=True)
    assert math.isnan(jax.jit(step)(KEY, jnp.array([0.5, 0.5]), -1.0)[0])
    with pytest.warns(AccuracyWarning, match="In label 1, steps of .* are too short"):
        jaxmh.simulate(*call[:3], 1e-8, **sizes)


@pytest.mark.slow
def test_a_membrane_across_the_narrow_axis_of_unequal_voxels():
    """Amid [-1, 1] with a permeability of 1/2, the slowest mode has `k tan k = 1`."""
    image, k = Image(np.indices((2, 16))[1] >= 8, spacing=(3.0, 0.125)), 0.860334
    step = jaxmh.metropolis(image.model([1.0, 1.0], permeability=0.5), 1 / 256)
    sizes = {"n_steps": 256, "n_paths": 2**15}
    found = jaxmh.expectation(lambda x: jnp.sign(1 - x[1]), step, KEY, [1.0, 0.5], **sizes)
    exact = np.cos(k / 2) * np.sin(k) / (k / 2 + np.sin(2 * k) / 4) * np.exp(-k * k)
    assert misses(found, exact) < 4 < misses(found, 0.9 * exact)
