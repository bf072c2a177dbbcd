"""Looks for a NaN in a million distances with gradients. Run `python -m benchmarks.collision_stress`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.shape_pairs import nearly_touching, random_poses, round_cloud
from benchmarks.tables import print_setting, print_table
from robodiff import Pose, collision, qp
from robodiff.collision import Polytope

BATCH, BATCHES = 2000, 500


@functools.partial(jax.jit, static_argnums=5)
def gradients(a: Polytope, pose_a: Pose, b: Polytope, pose_b: Pose, kappa: jax.Array | None, of_all: bool) -> tuple:
    """The result, and the gradient of the distance or of every output in the four arguments."""

    def total(*placed: Polytope | Pose) -> tuple[jax.Array, collision.Distance]:
        result = collision.distance(*placed, 0.0 if kappa is None else kappa)
        return sum(map(jnp.sum, result[: 4 if of_all else 1])), result

    return jax.grad(total, (0, 1, 2, 3), has_aux=True)(a, pose_a, b, pose_b)[::-1]


def count_bad(kind: str, dtype: type, smoothed: bool, batches: int) -> tuple[int, int]:
    """The queries with a number that is not finite, and those whose solve failed.

    Half of the batches are random, with half of those pairs then brought to touch. In the others the shapes are on a
    lattice and turned by right angles, so faces are parallel, touch exactly or coincide. If `smoothed`, kappa varies.
    """
    rng, not_finite, failed = np.random.default_rng(0), 0, 0
    clouds = [rng.normal(size=(6, 3)) * 0.4 for _ in range(12)] + [np.r_[np.eye(3), -np.eye(3)] / 2, np.eye(4, 3)]
    if kind == "large hulls":
        rim = np.exp(2j * np.pi * np.arange(32) / 32) / 2
        clouds[:12] = [round_cloud(rng, 60) for _ in range(10)] + [
            [[p.real, p.imag, z] for p in rim for z in (-0.5, 0.5)]
        ] * 2
    hulls = collision.stack(
        [*map(Polytope.from_vertices, clouds), Polytope.box([1, 1, 1]), Polytope.capsule(0.25, 0.5)]
    )
    for index in range(batches):
        pose_a, pose_b = random_poses(rng, BATCH)
        sizes = rng.uniform(0.02, 1.5, (2, BATCH, 3))
        if on_lattice := index % 2:
            turns = Rotation.create_group("O").as_quat()[rng.integers(24, size=(2, BATCH))]
            pose_a, pose_b = map(Pose, rng.integers(-1, 2, (2, BATCH, 3)) / 2, turns)
            sizes = rng.integers(1, 3, sizes.shape) / 2
        picks = [jax.tree.map(lambda array, i=i: array[i], hulls) for i in rng.integers(16, size=(2, BATCH))]
        a, b = map(Polytope.box, sizes) if kind == "boxes" else picks
        a, pose_a, b, pose_b = jax.tree.map(lambda array: array.astype(dtype), (a, pose_a, b, pose_b))
        smoothing = dtype(rng.choice([0, 1e-6, 1e-4, 1e-2])) if smoothed else None
        if not on_lattice:
            pose_b = nearly_touching(
                rng,
                jax.device_get(gradients(a, pose_a, b, pose_b, None if smoothing is None else 0 * smoothing, True)[0]),
                pose_b,
                1,
            )
        outputs = jax.device_get(gradients(a, pose_a, b, pose_b, smoothing, True))
        finite = [np.isfinite(array).reshape(BATCH, -1).all(axis=1) for array in jax.tree.leaves(outputs)]
        not_finite += int(np.sum(~np.all(finite, axis=0)))
        failed += int(np.sum(outputs[0].status != qp.Status.SOLVED))
    return not_finite, failed


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting()
    cases = [(kind, dtype) for kind in ("boxes", "hulls", "large hulls") for dtype in (np.float64, np.float32)]
    rows = ([kind, dtype.__name__, *count_bad(kind, dtype, True, BATCHES)] for kind, dtype in cases)
    print_table(["Shapes", "Type", "Not finite", "Failed solves"], rows, "collision_stress")


if __name__ == "__main__":
    main()
