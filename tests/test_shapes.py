import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import Model, Surface, shapes


def random_pack(n, dim, length, largest=1.0):
    """Spheres of very unequal sizes, each as large as the earlier ones and the period allow."""
    rng, centres, radii = np.random.default_rng(0), np.zeros((0, dim)), np.zeros(0)
    while len(radii) < n:
        centre = rng.uniform(0, length, dim)
        offsets = (centres - centre + length / 2) % length - length / 2
        radius = np.min(np.linalg.norm(offsets, axis=1) - radii, initial=largest)
        if radius > largest / 10:
            centres, radii = np.vstack([centres, centre]), np.append(radii, radius)
    return centres, radii


@pytest.mark.parametrize(("n", "dim", "period"), [(3, 2, 8.0), (60, 2, 12.0), (60, 3, None)])
def test_spheres_agree_with_a_search_of_all(n, dim, period):
    centres, radii = random_pack(n, dim, period or 6.0)
    x = np.random.default_rng(1).uniform(0, 3 * (period or 2.0), (20_000, dim))
    offsets = x[:, None] - centres
    offsets = (offsets + period / 2) % period - period / 2 if period else offsets
    gaps = np.linalg.norm(offsets, axis=2) - radii
    pack = shapes.spheres(centres, radii, period)
    np.testing.assert_allclose(jax.jit(jax.vmap(pack))(x), gaps.min(axis=1), atol=1e-5)
    cells = np.asarray(jax.jit(jax.vmap(pack.cell))(x))
    np.testing.assert_array_equal(
        np.where(cells < 0, -1, cells % n), np.where(gaps.min(axis=1) < 0, gaps.argmin(axis=1), -1)
    )


def cluster(*shape):
    """The centres of a shaken lattice, on which spheres of radius 0.35 do not overlap."""
    sites = np.indices(shape).reshape(len(shape), -1).T
    return sites + np.random.default_rng(2).uniform(-0.15, 0.15, sites.shape)


BLOCK = cluster(4, 4, 4)
UNEVEN_PACKS = {
    "across a seam": (BLOCK - 1.5, 0.35, 500.0),
    "distant clusters": (np.vstack([BLOCK, BLOCK + [900, 0, 300], BLOCK - 700]), 0.35, None),
    "an outlier": (np.vstack([BLOCK, [-3e9, 0, 0]]), 0.35, None),
    "a sheet": (cluster(9, 9, 1), 0.35, [800.0, None, 1.0]),
    "a line": (cluster(80, 1), 0.35, 2000.0),
    "beside a giant": (np.vstack([BLOCK, [-400.5, 1, 1]]), [0.35] * 64 + [400], None),
    "on one axis": (cluster(40), 0.35, [None]),
    "in small units": (1e-9 * BLOCK, 0.35e-9, 5e-7),
}


@pytest.mark.parametrize("name", UNEVEN_PACKS)
def test_an_uneven_pack_is_exact_near_its_spheres_with_a_small_table(name):
    centres, radii, period = UNEVEN_PACKS[name]
    pack, radius = shapes.spheres(centres, radii, period), np.min(radii)
    assert pack.table.spheres.shape[1] <= 12
    assert len(pack.table.spheres) < 4000 * len(centres)

    rng, periods = np.random.default_rng(3), pack.periods
    x = centres[rng.integers(len(centres) - 1, size=4000)]
    x = (x + radius * rng.uniform(-3, 3, x.shape) - periods).astype(np.float32)
    offsets = x[:, None] - centres
    offsets -= periods * np.round(offsets / np.where(periods, periods, 1))
    gaps = np.linalg.norm(offsets, axis=2) - radii
    np.testing.assert_allclose(jax.jit(jax.vmap(pack))(x), gaps.min(axis=1), atol=1e-3 * radius)


def test_planes_alternate_and_repeat():
    x = np.array([-0.5, 0.25, 1.5, 3.1, 7.0])
    once, again = shapes.planes([0.0, 1.0]), shapes.planes([0.0, 1.0], axis=1, period=3.0)
    np.testing.assert_allclose(jax.vmap(once)(x), [-0.5, 0.25, -0.5, -2.1, -6], atol=1e-6)
    found = jax.vmap(again)(np.column_stack([9 * x, x]))
    np.testing.assert_allclose(found, [-0.5, 0.25, -0.5, 0.1, 0], atol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("centre", [[0.5], [0.5, 0.1], [0.5, 0.1, -0.2]])
def test_a_shape_knows_what_differentiation_finds(centre):
    ball, x = shapes.sphere(centre, 0.7), jnp.array([0.9, -0.3, 0.4])
    own, found = (Surface(g).at(x, None) for g in (ball, lambda x, p: ball(x)))
    np.testing.assert_allclose(np.hstack(own[1:5]), np.hstack(found[1:5]), atol=1e-6)
    assert np.isfinite(jax.hessian(ball)(jnp.array([0.5, 0.1, -0.2]))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shapes.spheres([[0, 0], [1.5, 0]], 1.0), "Spheres 0 and 1 overlap"),
        (lambda: shapes.spheres([[0, 0], [1.5, 0], [1e8, 0]], 1.0), "Spheres 0 and 1 overlap"),
        (lambda: shapes.spheres([[0.1, 0], [4.9, 0]], 0.5, 5.0), "overlap"),
        (lambda: shapes.spheres([[0, 0]], 0.6, 1.0), "its own periodic image"),
        (lambda: shapes.spheres([0.5, 0.5], 0.1), r"\(spheres, axes\)"),
        (lambda: shapes.sphere([0, 0], -1.0), "radius must be positive"),
        (lambda: shapes.sphere([0, 0, 0], 1.0)([0.0, 0.0]), "x has 2 axes"),
        (lambda: shapes.planes([1.0, 0.0]), "must rise"),
        (lambda: shapes.planes([0.0, 1.0], period=1.0), "span less"),
        (lambda: Surface(shapes.planes([0.0]), -1.0), "0 or more"),
        (lambda: Model(lambda x, p: 1.0, dim=4, surface=Surface(shapes.planes(0))), "one to three"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dim", [2, 3])
def test_a_large_pack_whose_radii_change_is_exact_near_its_spheres(dim):
    centres, radii = random_pack(80, dim, 36 / dim**2)
    x = np.random.default_rng(1).uniform(0, 36 / dim**2, (20_000, dim))
    offsets = (x[:, None] - centres + 18 / dim**2) % (36 / dim**2) - 18 / dim**2
    pack = jax.jit(jax.vmap(shapes.spheres(centres, lambda p: p, 36 / dim**2), (0, None)))
    for sizes in (radii, radii * np.linspace(0.1, 1, 80)):
        gaps = np.min(np.linalg.norm(offsets, axis=2) - sizes, axis=1)
        np.testing.assert_allclose(pack(x, sizes)[gaps < 0.5], gaps[gaps < 0.5], atol=1e-5)
    with pytest.raises(TypeError, match="only its radii"):
        jax.jit(lambda c: shapes.spheres(c, radii)(x[0]))(centres)
