"""Finds a polytope's faces and edges with Qhull. That needs values, so it cannot run under jit or vmap."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from scipy import spatial

from robodiff import qp
from robodiff._common.arrays import Array, is_traced, module_of, with_derivative_of
from robodiff._common.packing import lists_by
from robodiff._common.thresholds import Threshold

# Of a polytope's size. Thinner than this, float64 cannot tell its faces apart reliably.
_FLAT = 1e-9
# Of its size, within which faces count as coplanar. Vertices in float32 are that much rounder.
COPLANAR = Threshold(1e-11, 1e-6)
# Of a vertex's distance from the origin, by which intersecting half-spaces can misplace it.
_INTERSECTION_ROUNDING = 1e-14
# A polytope is flat, too, if it is no thicker than so many times the tolerance.
_LEAST_THICKNESS = 10
# The most by which one round of the search for an inner point narrows its scale, so that rounding cannot collapse it.
_MOST_ZOOM = 1e-6
# The kernels scan a hull with so few vertices. For a larger one the map of seeds has about two cells for each.
_MOST_TO_SCAN, _MOST_CELLS_A_SIDE, _MOST_SEED_CANDIDATES = 16, 16, 10_000


class Hull(NamedTuple):
    """The arrays of a polytope in d dimensions."""

    vertices: Array  # (V, d)
    normals: Array  # (F, d), outward and of unit length; zero for padding
    offsets: Array  # (F,)
    centre: Array  # (d,)
    edges: Array  # (E, 2, d), their ends
    edge_directions: Array  # (E, d), of unit length even if the edge has none
    # (E, 3, d), from each edge along its two faces and into the polytope. A direction is farthest at an edge if it is
    # square to it and has no positive product with these. Zero in two dimensions.
    edge_wings: Array
    bounds: Array = None  # (2, d), the centre and the half-sizes of a box round it
    # For the kernels: the numbers of vertices, faces, faces' corners and seeds; where each face's corners start; those;
    # `adjacency`; and the seeds. They are floats, so that a polytope is differentiable. Empty in two dimensions.
    graph: Array = None


class Polygons(NamedTuple):
    """A polytope in three dimensions as the kernels take it."""

    vertices: np.ndarray  # (V, 3)
    normals: np.ndarray  # (F, 3)
    faces: list  # the vertices of each, anticlockwise from outside
    centre: np.ndarray = np.zeros(3)


class _Topology(NamedTuple):
    corners: np.ndarray  # which of the points are vertices
    simplices: np.ndarray  # (S, d) points
    faces: np.ndarray  # (S,), the face of each simplex
    normals: np.ndarray
    edges: np.ndarray  # (E, 2) points
    edge_faces: np.ndarray  # (E, 2)


def hull_of_points(points: Array, tolerance: float) -> Hull:
    """Faces that are coplanar to within `tolerance` of the size are merged."""
    values = _values("vertices", points)
    topology = _find_topology(values, tolerance)
    normals = topology.normals
    offsets = np.full(len(normals), -np.inf)
    np.maximum.at(
        offsets, topology.faces, (values[topology.simplices] @ normals[topology.faces, :, None]).max(axis=(1, 2))
    )
    if is_traced(points):
        # A face turns and moves as the plane that best fits its corners would.
        on_face = np.zeros((len(normals), len(values)))
        on_face[topology.faces[:, None], topology.simplices] = 1
        rise = on_face * (normals @ (points - values).T)
        middles = on_face @ values / on_face.sum(axis=1, keepdims=True)
        arms = on_face[..., None] * (values - middles[:, None])
        arms -= (arms @ normals[..., None]) * normals[:, None]
        turn = -(np.linalg.pinv(arms, rcond=_FLAT) @ rise[..., None])[..., 0]
        normals = with_derivative_of(normals, turn)
        offsets = with_derivative_of(offsets, rise.sum(axis=1) / on_face.sum(axis=1) + (turn * middles).sum(axis=1))
    return _assemble(points, normals, offsets, topology)


def polygons_of(points: np.ndarray, tolerance: float) -> Polygons:
    """Of the hull of (V, 3) points, with faces merged as in `hull_of_points`."""
    topology = _find_topology(points, tolerance)
    starts, corners = _rings(points, topology)
    return Polygons(
        points[topology.corners], topology.normals, np.split(corners, starts[1:-1]), _centroid(points, topology)
    )


def adjacency(face_starts: np.ndarray, corners: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the faces' corners, for each of `count` vertices: where its entries start, its faces, and its neighbours."""
    faces, following = np.repeat(np.arange(len(face_starts) - 1), np.diff(face_starts)), np.arange(1, len(corners) + 1)
    following[face_starts[1:] - 1] = face_starts[:-1]
    return *lists_by(corners, count, faces), lists_by(corners, count, corners[following])[1]


def seeds_of(vertices: np.ndarray) -> np.ndarray:
    """For each cell of a cube map of directions, about the farthest vertex. The kernels start to climb from there."""
    side = min(round(np.sqrt(len(vertices) / 3)), _MOST_CELLS_A_SIDE) * (len(vertices) > _MOST_TO_SCAN)
    places = (2 * np.arange(side) + 1) / max(side, 1) - 1
    face = np.stack(np.broadcast_arrays(1, places[:, None], places), axis=-1).reshape(-1, 3)
    directions = np.concatenate([np.roll(face * [sign, 1, 1], axis, axis=1) for axis in range(3) for sign in (-1, 1)])
    stride = 1 + len(vertices) // _MOST_SEED_CANDIDATES
    return stride * (directions @ vertices[::stride].T).argmax(axis=1)


def _rings(points: np.ndarray, topology: _Topology) -> tuple[np.ndarray, np.ndarray]:
    """Where each face's corners start, and those as vertices, anticlockwise from outside. They are its edges' ends."""
    ends, sides = topology.edges[:, [0, 0, 1, 1]].ravel(), topology.edge_faces[:, [0, 1, 0, 1]].ravel()
    faces, corners = np.divmod(np.unique(sides.astype(np.int64) * len(points) + ends), len(points))
    counts = np.bincount(faces)
    starts, normals = np.cumsum(counts) - counts, topology.normals[faces]
    arms = points[corners] - np.repeat(np.add.reduceat(points[corners], starts) / counts[:, None], counts, axis=0)
    first = np.repeat(arms[starts], counts, axis=0)
    angles = np.arctan2(np.sum(np.cross(first, arms) * normals, axis=1), np.sum(first * arms, axis=1))
    return np.r_[starts, len(corners)], np.searchsorted(topology.corners, corners[np.lexsort((angles, faces))])


def hull_of_halfspaces(A: Array, b: Array) -> Hull:
    """The set of points x with A x <= b."""
    rows, limits = _values("A", A), _values("b", b)
    if np.any(~rows.any(axis=1) & (limits < 0)) or np.any(limits == -np.inf):
        raise ValueError("the polytope is empty: one of its half-spaces holds no point")
    used = rows.any(axis=1) & (limits < np.inf)
    lengths = module_of(A).linalg.norm(A[used], axis=1)
    A, b = A[used] / lengths[:, None], b[used] / lengths
    rows, limits = _values("A", A), _values("b", b)
    inside, radius = _deepest_point(rows, limits)
    halfspaces = np.column_stack([rows, (rows @ inside - limits) / radius])
    points = inside + radius * spatial.HalfspaceIntersection(halfspaces, 0 * inside).intersections
    # Far from the origin, rounding in b makes slivers of the half-spaces that only touch.
    rounding = _INTERSECTION_ROUNDING * abs(points).max() / np.ptp(points, axis=0).max()
    topology = _find_topology(points, COPLANAR.float64 + rounding)
    # Each face is the half-space that passes nearest its corners.
    slack = abs(points @ rows.T - limits)
    misfit = np.zeros((len(topology.normals), len(rows)))
    np.add.at(misfit, topology.faces, slack[topology.simplices].sum(axis=1))
    faces = misfit.argmin(axis=1)
    if is_traced(A, b):
        meets = slack <= _FLAT * np.ptp(points, axis=0).max()
        shift = np.linalg.pinv(meets[..., None] * rows, rcond=_FLAT) @ (b - points @ A.T)[..., None]
        points = with_derivative_of(points, shift[..., 0])
    return _assemble(points, A[faces], b[faces], topology)


@functools.cache
def unit_box(dimension: int) -> Hull:
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
    topology = _find_topology(corners, _FLAT)
    hull = _assemble(corners, np.rint(topology.normals), np.ones(2 * dimension), topology)
    return hull._replace(centre=np.zeros(dimension))


def _values(name: str, array: Array) -> np.ndarray:
    values = jax.lax.stop_gradient(array) if is_traced(array) else array
    if is_traced(values):
        raise ValueError(
            f"{name} cannot be traced by jit or vmap, because the faces depend on its values: make the polytope "
            "outside, and vary it with scaled()"
        )
    return np.asarray(values, np.float64)


def _deepest_point(rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and radius of the largest ball inside. Refuses a polytope that is empty, flat or unbounded."""
    count, dimension = rows.shape
    # The limits may be large because the polytope is far away, or one of them is loose. So look again, closer.
    centre, scale = np.zeros(dimension), abs(limits).max(initial=0) or 1.0
    for _ in range(2 * (count > 0)):
        ball = qp.Problem(
            None,
            -np.eye(dimension + 1)[-1],
            G=np.c_[rows, np.ones(count)],
            h=(limits - rows @ centre) / scale,
            ub=np.r_[np.full(dimension, np.inf), 1],
        )
        centre += scale * qp.Workspace(ball, qp.InteriorPoint()).solve().x[:-1]
        slack = limits - rows @ centre
        scale = max(np.sort(abs(slack))[: 2 * dimension].max(), _MOST_ZOOM * scale)
    radius = slack.min() if count else np.inf
    if radius < -_FLAT * scale:
        raise ValueError("the polytope is empty: no point lies in all of its half-spaces")
    if radius <= _FLAT * scale:
        raise ValueError("the polytope is flat: its half-spaces leave no interior")
    # It is bounded if its normals surround the origin.
    surrounds = count > dimension and np.linalg.matrix_rank(rows - rows[0], tol=_FLAT) == dimension
    if not surrounds or spatial.ConvexHull(rows).equations[:, -1].max() > -_FLAT:
        raise ValueError("the polytope is unbounded: its half-spaces leave a direction open. For one, use HalfSpace")
    return centre, radius


def _find_topology(points: np.ndarray, tolerance: float) -> _Topology:
    count, dimension = points.shape
    if count == 0:
        raise ValueError("the polytope is empty: it has no vertices")
    centred = points - points.mean(axis=0)
    extents = np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1], axis=0)
    if extents.min() <= max(_FLAT, _LEAST_THICKNESS * tolerance) * extents.max():
        raise ValueError(f"the polytope is flat: its vertices lie {'in a plane' if dimension == 3 else 'on a line'}")
    # Qhull merges the faces, and then cuts them into simplices that share their face's equation.
    hull = spatial.ConvexHull(centred / extents.max(), qhull_options=f"Q12 C-{tolerance / 4:.3g}")
    equations, faces = np.unique(hull.equations, axis=0, return_inverse=True)
    corners, edges, edge_faces = hull.vertices, hull.simplices, np.column_stack([faces, faces])
    if dimension == 3:
        simplex, opposite = np.nonzero(faces[:, None] < faces[hull.neighbors])
        edges = hull.simplices[simplex[:, None], (opposite[:, None] + [1, 2]) % 3]
        edge_faces = np.column_stack([faces[simplex], faces[hull.neighbors[simplex, opposite]]])
        corners = np.unique(edges)
    return _Topology(corners, hull.simplices, faces, equations[:, :-1], edges, edge_faces)


def _assemble(points: Array, normals: Array, offsets: Array, topology: _Topology) -> Hull:
    xp, vertices, edges = module_of(points, normals), points[topology.corners], points[topology.edges]
    directions = edges[:, 1] - edges[:, 0]
    directions /= xp.linalg.norm(directions, axis=1, keepdims=True)

    wings, graph = np.zeros((len(edges), 3, 2)), np.zeros(0)
    if points.shape[1] == 3:
        beside, along = _values("normals", normals)[topology.edge_faces], _values("vertices", directions)[:, None]
        wings = np.cross(beside, along)
        # Along one face, a wing goes below the other.
        wings *= -np.sign(np.sum(wings * beside[:, ::-1], axis=-1, keepdims=True))
        wings = np.concatenate([wings, -beside.sum(axis=1, keepdims=True)], axis=1)
        starts, corners = _rings(_values("vertices", points), topology)
        seeds, joins = seeds_of(_values("vertices", vertices)), adjacency(starts, corners, len(vertices))
        counts = len(vertices), len(normals), len(corners), len(seeds)
        graph = np.concatenate([counts, starts, corners, *joins, seeds]).astype(float)
    return Hull(
        vertices, normals, offsets, _centroid(points, topology), edges, directions, wings, bounds_of(vertices), graph
    )


def _centroid(points: Array, topology: _Topology) -> Array:
    """From the cones between a point inside and each simplex."""
    inside = points[topology.corners].mean(axis=0)
    cones = points[topology.simplices] - inside
    volumes = abs(module_of(points).linalg.det(cones))
    return inside + volumes @ cones.sum(axis=1) / (volumes.sum() * (points.shape[1] + 1))


def bounds_of(vertices: Array) -> Array:
    low, high = vertices.min(axis=-2), vertices.max(axis=-2)
    return module_of(vertices).stack([high + low, high - low], axis=-2) / 2
