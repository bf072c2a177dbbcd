"""Distances between boxes, beside coal and qpax. Run `python -m benchmarks.distance [--gradients]`."""

import argparse
import functools
from collections.abc import Iterator

import coal
import jax
import jax.numpy as jnp
import numpy as np
import qpax

from benchmarks.comparison import compare, measure, print_comparisons
from benchmarks.shape_pairs import coal_distances, coal_hull, coal_request, coal_transforms, random_poses
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import Compiled, best_times
from robodiff import Pose, collision
from robodiff.collision import Polytope

COUNT = 4096
TOL = 1e-6  # coal's default; it is no quicker with a looser one
KAPPA = 1e-3


def take(batch: object, index: np.ndarray) -> object:
    return jax.tree.map(lambda array: jnp.asarray(array)[index], batch)


def make_pairs(kind: str, apart: bool) -> tuple[tuple, list, list]:
    """Our four arguments, and coal's two lists of shapes."""
    rng = np.random.default_rng(0)
    if kind == "boxes":
        sizes = rng.uniform(0.1, 1.5, (64, 3))
        ours, peers = Polytope.box(sizes), [coal.Box(*size) for size in sizes]
    else:
        clouds = 0.3 * rng.normal(size=(64, 12, 3))
        ours, peers = collision.stack(map(Polytope.from_vertices, clouds)), list(map(coal_hull, clouds))
    (i, j), (pose_a, pose_b) = rng.integers(64, size=(2, 4 * COUNT)), random_poses(rng, 4 * COUNT)
    placed = take(ours, i), pose_a, take(ours, j), pose_b
    kept = np.flatnonzero((collision.distance(*placed).distance > 0) == apart)[:COUNT]
    return take(placed, kept), [peers[k] for k in i[kept]], [peers[k] for k in j[kept]]


def beside_coal(kind: str, apart: bool) -> Iterator[list[object]]:
    placed, peers_a, peers_b = make_pairs(kind, apart)
    request, result = coal_request(TOL), coal.DistanceResult()
    # Everything is prepared, and the loop reads no witness point back.
    transforms = map(coal_transforms, jax.device_get(placed[1::2]))
    queries = list(zip(map(coal.ComputeDistance, peers_a, peers_b), *transforms, strict=True))

    def peer() -> None:
        for compute, first, second in queries:
            result.clear()
            compute(first, second, request, result)

    calls = {"": Compiled(collision.distance, *placed)}
    if kind == "boxes":
        calls[", distance alone"] = Compiled(lambda *placed: collision.distance(*placed).distance, *placed)
    expected = coal_distances(peers_a, placed[1], peers_b, placed[3], TOL)
    *ours, theirs = measure(calls | {"coal": peer}, COUNT)
    for own in ours:
        found = calls[own.solver]() if own.solver else calls[own.solver]().distance
        name = f"{kind}, {'apart' if apart else 'overlapping'}{own.solver}"
        own = own._replace(check=f"{np.percentile(abs(found - expected), 99):.0e}")
        yield from compare(name, own, [theirs], "coal")


def qpax_distance(a: Polytope, pose_a: Pose, b: Polytope, pose_b: Pose, kappa: float) -> jax.Array:
    """The closest-point QP of Tracy and Manchester."""
    rows = [shape.normals @ pose.rotation.T for shape, pose in ((a, pose_a), (b, pose_b))]
    h = jnp.concatenate([a.offsets + rows[0] @ pose_a.position, b.offsets + rows[1] @ pose_b.position])
    Q, G = jnp.kron(jnp.array([[1.0, -1], [-1, 1]]), jnp.eye(3)), jax.scipy.linalg.block_diag(*rows)
    x = qpax.solve_qp_primal(Q, jnp.zeros(6), jnp.zeros((0, 6)), jnp.zeros(0), G, h, solver_tol=TOL, target_kappa=kappa)
    return jnp.linalg.norm(x[3:] - x[:3])


def beside_qpax() -> Iterator[list[object]]:
    placed, _, _ = make_pairs("boxes", apart=True)
    for kappa in (0.0, KAPPA):
        # qpax cannot differentiate at zero. It is no quicker with a small kappa than with a large one.
        functions = (
            functools.partial(qpax_distance, kappa=kappa or KAPPA),
            lambda *placed, kappa=kappa: collision.distance(*placed, kappa).distance,
        )
        calls = [functools.partial(jax.jit(jax.vmap(jax.value_and_grad(f, (1, 3)))), *placed) for f in functions]
        difference = np.nanmedian(abs(calls[0]()[0] - calls[1]()[0]))
        peer_time, own_time = (1e6 * seconds / COUNT for seconds in best_times(calls))
        yield [f"{kappa:g}", peer_time, own_time, peer_time / own_time, f"{difference:.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--gradients", action="store_true", help="gradients beside qpax, in place of values beside coal"
    )
    with_gradients = parser.parse_args().gradients
    jax.config.update("jax_enable_x64", True)
    print_setting("qpax" if with_gradients else "coal")
    if with_gradients:
        print_table(
            ["kappa", "qpax (us)", "robodiff", "Ratio", "Median difference"], beside_qpax(), "distance_gradients"
        )
    else:
        rows = (row for kind in ("boxes", "hulls") for apart in (True, False) for row in beside_coal(kind, apart))
        print_comparisons(rows, "distance")


if __name__ == "__main__":
    main()
