import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robodiff._common.xla.batches import CHUNK_MEMBERS, if_needed, in_chunks

SIZE = 2 * CHUNK_MEMBERS + 45


def affine(pair, shared):
    return {"value": pair[0] * shared + 1, "absent": pair[1], "shared": shared}


@pytest.mark.parametrize("shape", [(0,), (3,), (SIZE,), (SIZE, 2), (2, SIZE)])
def test_chunks_give_what_vmap_gives(shape):
    values, functions = np.arange(np.prod(shape), dtype=float).reshape(shape), [affine, in_chunks(affine)]
    for _ in shape:
        functions = [jax.vmap(function, (0, None)) for function in functions]
    jax.tree.map(assert_array_equal, *(jax.jit(function)((values, None), np.arange(3.0)) for function in functions))


def test_a_sharded_batch_stays_sharded():
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
    values = jax.device_put(np.arange(SIZE), jax.NamedSharding(mesh, jax.P("batch")))
    doubled = jax.jit(jax.vmap(in_chunks(lambda value: 2 * value)))(values)
    assert_array_equal(doubled, 2 * np.arange(SIZE))
    assert doubled.sharding == values.sharding


def test_work_that_one_member_needs_is_done_for_its_chunk_alone_on_a_cpu():
    was_computed = jax.jit(jax.vmap(in_chunks(lambda needed: if_needed(needed, lambda: True, False))))
    needed = jnp.arange(SIZE) == 0
    computed = was_computed(needed)
    assert computed[0] and computed.sum() < SIZE / 2 + 1
    assert "while" not in was_computed.trace(needed).lower(lowering_platforms=("cuda",)).as_text()
