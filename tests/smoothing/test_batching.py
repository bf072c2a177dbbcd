import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from robodiff import smoothing


@pytest.mark.parametrize(("count", "chunk"), [(0, 2), (1, 2), (7, 3)])
def test_spare_places_reach_neither_values_nor_gradients(count, chunk):
    def logs(x):
        return smoothing.batch_map(lambda member: {"log": jnp.log(member[0])}, (x,), chunk=chunk)["log"]

    x = np.arange(1.0, count + 1)
    values, gradient = jax.jit(lambda x: (logs(x), jax.grad(lambda x: logs(x).sum())(x)))(x)
    np.testing.assert_allclose([values, gradient], [np.log(x), 1 / x])


def test_a_sum_takes_each_index_once():
    assert smoothing.batch_sum(lambda index: 10**index, 7, chunk=3) == 1_111_111


def test_a_batch_needs_one_leading_size():
    with pytest.raises(ValueError, match="one leading size"):
        smoothing.batch_map(sum, (np.ones(2), np.ones(3)))


@pytest.mark.parametrize("mapped", [False, True])
def test_a_gradient_holds_one_chunk_however_large_the_batch(mapped):
    count, chunk, width = 100_000, 100, 1000

    def loss(weights):
        def f(x):
            return jnp.sin(jnp.sin(x * weights)).sum()

        if mapped:
            return smoothing.batch_map(f, jnp.arange(count), chunk=chunk).sum()
        return smoothing.randomized(f, samples=count, chunk=chunk)(jax.random.key(0), weights[0])

    memory = jax.jit(jax.grad(loss)).lower(np.ones(width)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * 8 * chunk * width  # the whole batch would take a hundred times this


def test_chunks_devices_and_processes_give_one_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, Path(__file__).with_name("worker.py"), address, tmp_path]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    workers = [subprocess.Popen([*command, rank], env=environment) for rank in "01"]
    try:
        assert [worker.wait(timeout=120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()

    whole, local, *shared = (dict(np.load(tmp_path / f"{name}.npz")) for name in ("whole", "local", "all0", "all1"))
    np.testing.assert_allclose(whole["clipped"], np.maximum(np.linspace(-1, 1, 10), 0), atol=1e-7)
    assert 0 < whole["gradient"][0] < 2 and whole["gradient"][1] > 0
    for result in shared:
        assert set(result["process"]) == {0, 1}
    for result in (local, *shared):
        for name in whole.keys() - {"process"}:
            np.testing.assert_allclose(result[name], whole[name], atol=1e-12, err_msg=name)
