"""Chooses between two functions when a program is lowered, and traces the second only if it is chosen.

`lax.platform_dependent` traces and batches every branch, which for a whole solver takes longer than compiling the rest.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from robodiff._common.arrays import Array

Function = Callable[..., Any]

_primitive = Primitive("by_platform")
_primitive.multiple_results = True


def by_platform(on_cpu: Function, elsewhere: Function, *operands: Any) -> Any:
    """The result of the function that suits the platform. It has no derivative.

    Both must return the same shapes and types, and neither may close over a traced value.
    """
    leaves, structure = jax.tree.flatten(operands)
    x64 = jax.enable_x64.value

    def on_leaves(function: Function) -> Function:
        def call(*leaves: Array) -> Any:
            # By the time of lowering, the caller may have left the mode that it was traced in.
            with jax.enable_x64(x64):
                return function(*jax.tree.unflatten(structure, leaves))

        return call

    traced = jax.jit(on_leaves(on_cpu), inline=True)
    results = _primitive.bind(*leaves, on_cpu=traced, elsewhere=on_leaves(elsewhere))
    return jax.tree.unflatten(jax.tree.structure(traced.eval_shape(*leaves)), results)


def _evaluate(*leaves: Array, on_cpu: Function, elsewhere: Function) -> list[Array]:
    return jax.tree.leaves(lax.platform_dependent(*leaves, cpu=on_cpu, default=elsewhere))


def _batch(leaves: Any, axes: Any, *, on_cpu: Function, elsewhere: Function) -> tuple[list[Array], list[int]]:
    on_cpu, elsewhere = (jax.vmap(function, tuple(axes)) for function in (on_cpu, elsewhere))
    results = _primitive.bind(*leaves, on_cpu=jax.jit(on_cpu, inline=True), elsewhere=elsewhere)
    return results, [0] * len(results)


def _lowering(choice: str) -> Any:
    return mlir.lower_fun(lambda *leaves, **functions: jax.tree.leaves(functions[choice](*leaves)))


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *types, on_cpu, elsewhere: on_cpu.trace(*types).jaxpr.out_avals)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lowering("on_cpu"), platform="cpu")
mlir.register_lowering(_primitive, _lowering("elsewhere"))
