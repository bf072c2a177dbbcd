"""One shape of a batch, as a query reads it. Indexing waits until the few entries that it needs are known."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.vectors import length
from robodiff.collision.cores import BOX, MESH, PLANE
from robodiff.collision.shapes import Box, General, HalfSpace, Shape, dimension_of

# A hull with no more faces than this is smoothed over all of them.
NEARBY_FACES = 24


def with_trusted_graph(shapes: Shape) -> Shape:
    """For a batch that users never see. The kernels then read its graph in place, and check nothing."""
    if not isinstance(shapes, General):
        return shapes
    return dataclasses.replace(shapes, hull=shapes.hull._replace(graph=shapes.hull.graph.astype(np.int32)))


class Member(NamedTuple):
    shapes: Any  # a batch with one axis, or with no row a single shape
    row: Array | None = None
    scale: Array | None = None  # (d,), which stretches it further
    rounding: Array | None = None  # a radius in place of its own

    def pick(self, array: Array, *more: Any) -> Array:
        """Of one of the batch's arrays."""
        return jnp.asarray(array)[more if self.row is None else (self.row, *more)]

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.shapes)[0].dtype

    @property
    def is_hull(self) -> bool:
        """Whether the batch has the arrays of hulls. Some of its members may still be primitives."""
        return isinstance(self.shapes, General)

    @property
    def is_mixed(self) -> bool:
        return self.is_hull and self.shapes.primitive is not None

    @property
    def may_be_curved(self) -> bool:
        return self.is_hull and self.shapes.is_curved

    @property
    def may_be_large(self) -> bool:
        return self.is_hull and self.shapes.normals.shape[-2] > NEARBY_FACES

    @property
    def kind(self) -> Array:
        """One of `cores.KINDS`. Spheres and capsules are boxes."""
        if self.is_mixed:
            return self.pick(self.shapes.primitive, 0)
        return jnp.asarray(MESH if self.is_hull else BOX if isinstance(self.shapes, Box) else PLANE, self.dtype)

    @property
    def stretch(self) -> Array:
        """(d,), from the unit shape of its kind, or from its hull's vertices."""
        if isinstance(self.shapes, Box):
            return self.scaled(self.pick(self.shapes.half_size))
        ones = jnp.ones(dimension_of(self.shapes), self.dtype)
        return self.scaled(self.pick(self.shapes.primitive)[1:] if self.is_mixed else ones)

    @property
    def radius(self) -> Array:
        if self.rounding is not None:
            return self.rounding
        return jnp.zeros((), self.dtype) if self.shapes.radius is None else self.pick(self.shapes.radius)

    @property
    def bounds(self) -> Array:
        """(2, d), the centre and the half-sizes of a box round a polytope."""
        if self.is_hull:
            return self.scaled(self.pick(self.shapes.hull.bounds))
        return jnp.stack([jnp.zeros_like(self.stretch), self.stretch])

    @property
    def size(self) -> Array:
        """The length against which tolerances are set. It has no derivative."""
        return 0 if isinstance(self.shapes, HalfSpace) else lax.stop_gradient(length(self.bounds[1]) + self.radius)

    def scaled(self, points: Array) -> Array:
        return points if self.scale is None else points * self.scale

    def whole(self) -> Shape:
        """The shape itself, with all its arrays."""
        shape = jax.tree.map(self.pick, self.shapes)
        shape = shape if self.scale is None else shape.scaled(self.scale)
        return shape if self.rounding is None else shape.rounded(self.rounding)
