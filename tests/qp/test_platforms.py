import jax
import jax.numpy as jnp
import numpy as np
import pytest

from robodiff._common.xla.platforms import by_platform

A, B = np.arange(6.0).reshape(2, 3), np.arange(4.0)


def sines(pair):
    return {"sum": jnp.sin(pair[0]) + pair[1], "second": pair[1]}


def cosines(pair):
    return {"sum": jnp.cos(pair[0]) + pair[1] * jnp.ones(()), "second": pair[1]}


def over_both(function):
    return jax.vmap(jax.vmap(lambda a, b: function((a, b)), (1, None)), (None, 0))


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_a_cpu_never_traces_the_other_function(transform):
    result = transform(over_both(lambda pair: by_platform(sines, pytest.fail, pair)))(A, B)
    jax.tree.map(np.testing.assert_allclose, result, over_both(sines)(A, B))


@pytest.mark.parametrize("platforms", [["cpu"], ["cuda"], ["tpu"], ["cpu", "cuda"]])
def test_a_program_holds_the_functions_of_its_platforms(platforms):
    function = jax.jit(over_both(lambda pair: by_platform(sines, cosines, pair)))
    program = jax.export.export(function, platforms=platforms)(A, B).mlir_module()
    assert ("stablehlo.sine" in program) == ("cpu" in platforms)
    assert ("stablehlo.cosine" in program) == (platforms != ["cpu"])


def test_the_other_function_is_traced_in_the_mode_of_the_call():
    with jax.enable_x64(False):
        traced = jax.jit(lambda pair: by_platform(sines, cosines, pair)).trace((np.float32(B), np.float32(B)))
    assert "f64" not in traced.lower(lowering_platforms=("cuda",)).as_text()
