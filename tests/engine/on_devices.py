"""A process of `test_devices.py`: `RANK N_PROCESSES PORT`. It fails if the mesh changes a path."""

import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def join(rank, n_processes, port):
    from jaxlib import _jax

    # JAX has no setting for this: Gloo would listen on the address of the host's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        n_processes,
        rank,
        coordinator_bind_address=f"127.0.0.1:{port}",
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


def in_the_users_mesh(mesh, ends, spread):
    """Inside `jax.set_mesh`, with and without `mesh=`, and from starts that are sharded."""
    starts = np.arange(8.0, dtype=np.float32)
    slope = jax.grad(lambda p, mesh: spread(p, mesh).mean)
    expected = ends(None, starts, None), ends(None, 0.0, 7), slope(1.0, None)
    expected = jax.device_get(expected)
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2, 4), ("a", "b"), (kind, kind))
        x0 = jax.device_put(starts, NamedSharding(mesh, PartitionSpec("b")))
        found = [ends(None, x0, None)]
        if kind == AxisType.Auto or jax.__version_info__ >= (0, 10):  # Older ones need set_mesh.
            found.append(jax.jit(lambda x0: ends(None, x0, None))(x0))
        with jax.set_mesh(mesh):
            found += [ends(None, starts, None), jax.jit(ends, static_argnums=0)(mesh, x0, None)]
            np.testing.assert_allclose(ends(mesh, 0.0, 7), expected[1], atol=1e-5)
            if kind == AxisType.Explicit:
                np.testing.assert_allclose(slope(1.0, mesh), expected[2], rtol=1e-4)
        np.testing.assert_allclose(found, [expected[0]] * len(found), atol=1e-5)


def main(rank, n_processes, port):
    jax.config.update("jax_num_cpu_devices", 8 // n_processes)
    if n_processes > 1:
        join(rank, n_processes, port)
    from jax.experimental.multihost_utils import process_allgather

    import jaxmh

    mesh, key = jax.make_mesh((2, 4), ("a", "b")), jax.random.key(0)
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p + jnp.sin(x) / 2), 0.1)

    def ends(mesh, x0, n_paths):
        return jaxmh.simulate(step, key, x0, 1.0, n_steps=9, n_paths=n_paths, mesh=mesh).x

    def spread(p, mesh, n_paths=1003, sampling="independent"):
        sizes = {"n_steps": 9, "n_paths": n_paths, "mesh": mesh, "sampling": sampling}
        return jaxmh.expectation(lambda x: x * x, step, key, 0.0, p, **sizes)

    for start in [(0.0, 1003), (np.arange(8.0), None)][: 3 - n_processes]:
        split = ends(mesh, *start)
        np.testing.assert_array_equal(process_allgather(split, tiled=True), ends(None, *start))
    np.testing.assert_allclose(spread(1.0, mesh), spread(1.0, None), rtol=1e-5)
    if n_processes > 1:
        return
    np.testing.assert_allclose(*(spread(1.0, m, sampling="sobol") for m in (mesh, None)), rtol=1e-4)
    assert {shard.data.shape for shard in split.addressable_shards} == {(1,)}
    slope = jax.grad(lambda p, mesh: spread(p, mesh).mean)
    np.testing.assert_allclose(slope(1.0, mesh), slope(1.0, None), rtol=1e-4)
    in_the_users_mesh(mesh, ends, spread)
    layered = jaxmh.skew(jaxmh.Model(lambda x, p: jnp.where(x > 0, 2.0, 1.0)), 0.1, [0.0])
    sizes = {"target": lambda x: 1 - x * x, "n_steps": 99, "n_paths": 50}
    times = [jaxmh.first_passage(layered, key, 0, mesh=m, **sizes).time for m in (mesh, None)]
    np.testing.assert_array_equal(*times)
    text = jax.jit(lambda p: spread(p, mesh, 10**6)).lower(1.0).as_text()
    exchanged = re.findall(r"stablehlo\.(?:all_|collective).*-> tensor<([\dx]*)x\w+>", text)
    assert exchanged
    assert max(np.prod(list(map(int, shape.split("x")))) for shape in exchanged) <= 16


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
