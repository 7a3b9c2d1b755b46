import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxmh
from jaxmh.engine import backend
from tests.sampling import KEY


@pytest.mark.parametrize("n_processes", [1, 2])
@pytest.mark.slow
def test_eight_devices_give_the_paths_of_one(n_processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    command = [sys.executable, Path(__file__).with_name("on_devices.py")]
    processes = [
        subprocess.Popen([*command, str(rank), str(n_processes), str(port)], env=direct)
        for rank in range(n_processes)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0] * n_processes
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerator_gets_large_blocks_and_no_cpu_options(platform):
    plan = backend.plan(platform, 10**8)
    assert (plan.block_size, plan.threads) == (2**20, 1)
    assert backend.plan(platform, 50_000).block_size == 50_000
    assert backend.compiler_options(platform) is None
    assert backend.plan("cpu", 10**8).block_size <= 4096
    assert backend.compiler_options("cpu")


@pytest.mark.parametrize(("platform", "target"), [("gpu", "cuda"), ("tpu", "tpu")])
def test_lowering_for_an_accelerator(platform, target, monkeypatch):
    monkeypatch.setattr(backend, "platform_of", lambda mesh=None: platform)
    model = jaxmh.Model(
        lambda x, p: (p + jnp.sin(x[0])) * jnp.array([[2.0, 1.0], [1.0, 2.0]]),
        domain=jaxmh.Box([-1, -1], 1),
        anisotropy="full",
    )

    def spread(p):
        step, sizes = jaxmh.metropolis(model, 0.1), {"n_steps": 9, "n_paths": 10**7}
        return jaxmh.expectation(lambda x: x @ x, step, KEY, [0, 0], p, **sizes).mean

    both = jax.jit(jax.vmap(jax.value_and_grad(spread)))
    text = jax.export.export(both, platforms=[target])(jnp.ones(2)).mlir_module()
    assert f"<2x{2**19}xf32" in text  # The two members of the sweep fill the device together.
    assert "stablehlo.sine" in text
    assert "callback" not in text
    assert "cholesky" not in text
