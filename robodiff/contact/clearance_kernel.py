"""A scene's exact distances in one call to native/src/bindings/clearance_handler.cpp, kinematics included.

The call also gives each distance's slopes in qpos. Every other derivative is that of the same function in JAX.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from robodiff import collision, rigid
from robodiff._common.arrays import Array
from robodiff._common.tangents import tangent_of
from robodiff._common.vectors import dot
from robodiff._common.xla.platforms import by_platform
from robodiff.contact.layout import layout_for_pairs

GeomPairs = tuple[tuple[int, int], ...]
InJax = Callable[[GeomPairs, rigid.Model, Array], collision.Distance]
_PLACING = "qpos0", "body_pos", "body_quat", "jnt_pos", "jnt_axis", "geom_pos", "geom_quat", "geom_size"


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def distances(in_jax: InJax, pairs: GeomPairs, scene: rigid.Model, qpos: Array) -> collision.Distance:
    return _with_slopes(in_jax, pairs, scene, qpos)[0]


@functools.partial(distances.defjvp, symbolic_zeros=True)
def _distances_jvp(in_jax: InJax, pairs: GeomPairs, primals: Any, tangents: Any) -> tuple[Any, Any]:
    result, slopes = _with_slopes(in_jax, pairs, *primals)
    change = tangent_of(functools.partial(in_jax, pairs), primals, tangents)
    if all(isinstance(own, SymbolicZero) for own in jax.tree.leaves(tangents[0])):
        change = change._replace(distance=dot(slopes, tangents[1]))
    return result, change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_slopes(in_jax: InJax, pairs: GeomPairs, scene: rigid.Model, qpos: Array) -> tuple[collision.Distance, Array]:
    return by_platform(functools.partial(_in_kernel, pairs), functools.partial(_in_jax, in_jax, pairs), scene, qpos)


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
def _with_slopes_jvp(in_jax: InJax, pairs: GeomPairs, primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _with_slopes(in_jax, pairs, *primals), tangent_of(
        functools.partial(_in_jax, in_jax, pairs), primals, tangents
    )


def _in_jax(in_jax: InJax, pairs: GeomPairs, scene: rigid.Model, qpos: Array) -> tuple[collision.Distance, Array]:
    def distance(qpos: Array) -> tuple[Array, collision.Distance]:
        result = in_jax(pairs, scene, qpos)
        return result.distance, result

    return jax.jacfwd(distance, has_aux=True)(qpos)[::-1]


def _in_kernel(pairs: GeomPairs, scene: rigid.Model, qpos: Array) -> tuple[collision.Distance, Array]:
    number, vector, slopes = (
        jax.ShapeDtypeStruct((len(pairs), *shape), qpos.dtype) for shape in ((), (3,), qpos.shape)
    )
    results = number, vector, vector, vector, jax.ShapeDtypeStruct(number.shape, np.int32), slopes
    fields = [jnp.asarray(getattr(scene, name), qpos.dtype) for name in _PLACING]
    call = jax.ffi.ffi_call("robodiff_clearance", results, vmap_method="expand_dims")
    found = call(qpos, *fields, layout_for_pairs(scene.structure, pairs), np.array(pairs, np.int32))
    return collision.Distance(*found[:-1]), found[-1]
