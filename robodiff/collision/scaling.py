"""The smallest uniform scale at which two polytopes touch (Tracy, Howell and Manchester, "Differentiable Collision
Detection for a Set of Convex Primitives"), as a linear program in the scale and a point that both then hold.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from robodiff import qp
from robodiff._common.arrays import Array, Scalar, as_kappa
from robodiff._common.vectors import dot
from robodiff.collision.members import Member
from robodiff.collision.placement import check_pair, make_pair, over_batch
from robodiff.collision.separation import moved_hull
from robodiff.collision.shapes import Polytope
from robodiff.pose import Pose


class Scale(NamedTuple):
    """Attributes:
    scale: above one if the polytopes are apart, below one in overlap, and zero if their centres coincide.
    point: (d,), where they touch at that scale, in the world's frame.
    status: the `qp.Status` of the solve.
    """

    scale: jax.Array
    point: jax.Array
    status: jax.Array


def touching_scale(
    a: Polytope, pose_a: Pose, b: Polytope, pose_b: Pose, kappa: Scalar = 0.0, backend: str = "auto"
) -> Scale:
    """The factor by which both polytopes, each about its `centre`, must grow or shrink to just touch.

    Unlike the distance, it has one definition apart and in overlap. The arguments are those of `distance`, but kappa,
    like the scale, has no unit, and the shapes must not be rounded or curved.
    """
    check_pair(a, pose_a, b, pose_b)
    if not all(
        isinstance(shape, Polytope) and shape.radius is None and not Member(shape).may_be_curved for shape in (a, b)
    ):
        raise ValueError(
            "touching_scale needs two polytopes that are not rounded or curved: use distance for other shapes"
        )
    return _touching_scale(backend, a, pose_a, b, pose_b, as_kappa(kappa))


@functools.partial(jax.jit, static_argnums=0)
def _touching_scale(backend: str, a: Polytope, pose_a: Pose, b: Polytope, pose_b: Pose, kappa: Array | None) -> Scale:
    def of_pair(a: Polytope, pose_a: Pose, b: Polytope, pose_b: Pose) -> Scale:
        pair, rows, limits = make_pair(a, pose_a, b, pose_b), [], []
        # The point is measured from a's centre, in units of the pair's size.
        for hull in (a.hull, moved_hull(pair)):
            reach = hull.offsets - dot(hull.normals, hull.centre)
            rows.append(jnp.column_stack([hull.normals, -reach / pair.size]))
            limits.append(dot(hull.normals, hull.centre - a.centre) / pair.size)
        G, h = (jnp.concatenate(parts).astype(pair.position.dtype) for parts in (rows, limits))
        problem = qp.Problem(None, jnp.eye(G.shape[1], dtype=G.dtype)[-1], G=G, h=h)
        solution = qp.solve(problem, kappa=0.0 if kappa is None else kappa, backend=backend)
        point = jnp.asarray(a.centre, G.dtype) + pair.size * solution.x[:-1]
        return Scale(*map(jnp.asarray, (solution.x[-1], pose_a.apply(point), solution.status)))

    return over_batch(of_pair, a, pose_a, b, pose_b)
