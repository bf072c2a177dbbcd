"""A sum of products over short axes, as a JAX primitive whose derivatives are sums of products too.

XLA on a CPU hands a plain sum, and so the transpose of any broadcast, to a library that is slow over a few entries.
Written out term by term the sums are fast, but JAX then differentiates each term on its own, and a robot's gradient
takes several times as long to compile.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from robodiff._common.arrays import Array

_primitive = Primitive("sum_of_products")


def sum_of_products(a: Array, b: Array, axis: int) -> Array:
    """(a * b).sum(axis), in the dtype of b."""
    a, b = jnp.asarray(a, b.dtype), jnp.asarray(b)
    # Under shard_map, this makes each vary over the devices that the other does, as JAX's own products would.
    a, b = a * jax.lax.full_like(b, 1, shape=()), b * jax.lax.full_like(a, 1, shape=())
    shape = list(np.broadcast_shapes(a.shape, b.shape))
    shape[axis] = 1
    a, b = (x.reshape((1,) * (len(shape) - x.ndim) + x.shape) for x in (a, b))
    return _primitive.bind(a, b, shape=tuple(shape), batch=0).squeeze(axis)


@functools.partial(jax.jit, static_argnames=("shape", "batch"))
def _evaluate(a: Array, b: Array, *, shape: tuple[int, ...], batch: int) -> Array:
    """Sums the product over the axes on which `shape` has one entry, and repeats it along those where it has more."""
    product = a * b
    # The first axes come from vmap. They may be long or spread over devices, which calls for a plain sum.
    product = product.sum([axis for axis in range(batch) if shape[axis] == 1], keepdims=True)
    if axes := [axis for axis, size in enumerate(shape) if size == 1 != product.shape[axis]]:
        # Not spelled as a sum, which XLA would hand to its library.
        total = jax.lax.reduce(product, np.zeros((), b.dtype), lambda x, y: x - (-y), axes)
        product = jnp.expand_dims(total, axes)
    return jnp.broadcast_to(product, shape)


def _batch(operands: Any, axes: Any, *, shape: tuple[int, ...], batch: int) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    a, b = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True))
    return _primitive.bind(a, b, shape=(size, *shape), batch=batch + 1), 0


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda a, b, **options: _evaluate.trace(a, b, **options).jaxpr.out_avals[0])
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
batching.primitive_batchers[_primitive] = _batch
ad.defbilinear(
    _primitive,
    lambda cotangent, a, b, *, shape, batch: _primitive.bind(cotangent, b, shape=a.aval.shape, batch=batch),
    lambda cotangent, a, b, *, shape, batch: _primitive.bind(a, cotangent, shape=b.aval.shape, batch=batch),
)
