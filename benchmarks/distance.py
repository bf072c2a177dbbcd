"""Distances of boxes and of hulls, beside coal and qpax. Run `python -m benchmarks.distance [--gradients]`."""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator

import coal
import jax
import jax.numpy as jnp
import numpy as np
import qpax

from benchmarks.comparison import Result, compare, measure, print_comparisons
from benchmarks.shape_pairs import coal_hull, coal_request, coal_transforms, random_poses, round_cloud
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import Compiled, best_times
from robodiff import Pose, collision
from robodiff.collision import Polytope

SHAPES, POSES = 8, 64  # each shape meets each other at so many poses
COUNT = SHAPES**2 * POSES
KINDS = {"boxes": 0, "12 vertices": 12, "100 vertices": 100, "1000 vertices": 1000}
EQUAL = 1e-7
KAPPA = 1e-3


def make_pairs(vertices: int, apart: bool) -> tuple[tuple, list]:
    """Our four arguments, with a batch of (SHAPES, SHAPES, POSES), and coal's shapes."""
    rng = np.random.default_rng(0)
    if vertices:
        clouds = [round_cloud(rng, vertices) for _ in range(SHAPES)]
        ours, peers = collision.stack(map(Polytope.from_vertices, clouds)), list(map(coal_hull, clouds))
    else:
        sizes = rng.uniform(0.1, 1.5, (SHAPES, 3))
        ours, peers = Polytope.box(sizes), [coal.Box(*size) for size in sizes]
    a, b = (jax.tree.map(lambda array, axes=axes: np.expand_dims(array, axes), ours) for axes in ((1, 2), (0, 2)))
    poses = jax.tree.map(lambda array: array.reshape(SHAPES, SHAPES, 32 * POSES, -1), random_poses(rng, 32 * COUNT))
    is_unwanted = (np.asarray(collision.distance(a, poses[0], b, poses[1]).distance) > 0) != apart
    kept = np.argsort(is_unwanted, kind="stable")[..., :POSES]
    assert not np.take_along_axis(is_unwanted, kept, 2).any()
    pose_a, pose_b = jax.tree.map(lambda array: np.take_along_axis(array, kept[..., None], 2), poses)
    return (a, pose_a, b, pose_b), peers


def coal_settings(placed: tuple, peers: list) -> Iterator[tuple[str, Callable[[], None], np.ndarray]]:
    """Each with its loop, in which everything is prepared and no witness point is read back, and its distances."""
    computers = [coal.ComputeDistance(a, b) for a, b in itertools.product(peers, repeat=2)]
    transforms = (coal_transforms(jax.tree.map(lambda array: array.reshape(COUNT, -1), own)) for own in placed[1::2])
    queries, result = list(zip(np.repeat(computers, POSES), *transforms, strict=True)), coal.DistanceResult()
    for variant, tolerance in itertools.product(("DefaultGJK", "NesterovAcceleration"), (1e-6, 1e-8)):
        request = coal_request(tolerance)
        request.gjk_variant = getattr(coal.GJKVariant, variant)

        def loop(request: coal.DistanceRequest = request) -> None:
            for compute, first, second in queries:
                result.clear()
                compute(first, second, request, result)

        distances = [compute(first, second, request, coal.DistanceResult()) for compute, first, second in queries]
        yield f"coal, {'Nesterov, ' * (variant != 'DefaultGJK')}{tolerance:.0e}", loop, np.array(distances)


def with_gradients(kappa: float, a: Polytope, pose_a: Pose, b: Polytope, pose_b: Pose) -> tuple:
    """Every result, and the gradient of each distance in both poses."""

    def total(pose_a: Pose, pose_b: Pose) -> tuple[jax.Array, collision.Distance]:
        result = collision.distance(a, pose_a, b, pose_b, kappa)
        return result.distance.sum(), result

    return jax.grad(total, (0, 1), has_aux=True)(pose_a, pose_b)


def beside_coal(kind: str, apart: bool) -> tuple[list[list[object]], list[object]]:
    """The rows that compare with coal, and the one that compares with our own values."""
    placed, peers = make_pairs(KINDS[kind], apart)
    calls: dict[str, Callable] = {"values": Compiled(collision.distance, *placed)}
    calls |= {f"{kappa}": Compiled(functools.partial(with_gradients, kappa), *placed) for kappa in (0.0, KAPPA)}
    found, errors = np.ravel(calls["values"]().distance), {}
    for name, loop, distances in coal_settings(placed, peers):
        calls[name], errors[name] = loop, np.percentile(abs(distances - found), 99)
    values, exact, smoothed, *theirs = measure(calls, COUNT)

    def checked(peer: Result) -> Result:
        return peer._replace(check=f"{errors[peer.solver]:.0e}", is_accurate=errors[peer.solver] <= EQUAL)

    work = f"{kind}, {'apart' if apart else 'overlapping'}"
    own = [work, 1e6 * values.seconds, exact.seconds / values.seconds, smoothed.seconds / values.seconds]
    return list(compare(work, values, list(map(checked, theirs)), "coal")), own


def qpax_distance(a: Polytope, pose_a: Pose, b: Polytope, pose_b: Pose, kappa: float) -> jax.Array:
    """The closest-point QP of Tracy and Manchester."""
    rows = [shape.normals @ pose.rotation.T for shape, pose in ((a, pose_a), (b, pose_b))]
    h = jnp.concatenate([a.offsets + rows[0] @ pose_a.position, b.offsets + rows[1] @ pose_b.position])
    Q, G = jnp.kron(jnp.array([[1.0, -1], [-1, 1]]), jnp.eye(3)), jax.scipy.linalg.block_diag(*rows)
    x = qpax.solve_qp_primal(
        Q, jnp.zeros(6), jnp.zeros((0, 6)), jnp.zeros(0), G, h, solver_tol=1e-6, target_kappa=kappa
    )
    return jnp.linalg.norm(x[3:] - x[:3])


def beside_qpax() -> Iterator[list[object]]:
    def listed(array: np.ndarray) -> jax.Array:
        return jnp.broadcast_to(array, (SHAPES, SHAPES, POSES, array.shape[-1])).reshape(COUNT, -1)

    placed = jax.tree.map(listed, make_pairs(0, apart=True)[0])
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
    parser.add_argument("--gradients", action="store_true", help="beside qpax, in place of coal")
    is_beside_qpax = parser.parse_args().gradients
    jax.config.update("jax_enable_x64", True)
    print_setting("qpax" if is_beside_qpax else "coal")
    if is_beside_qpax:
        header = ["kappa", "qpax (us)", "robodiff", "Ratio", "Median difference"]
        return print_table(header, beside_qpax(), "distance_gradients")
    compared, own = zip(*(beside_coal(kind, apart) for kind in KINDS for apart in (True, False)), strict=True)
    print_comparisons(itertools.chain(*compared), "distance")
    print_table(
        ["Work", "Values (us)", "With gradients, over that", "Smoothed, with gradients"], own, "distance_extras"
    )


if __name__ == "__main__":
    main()
