"""What can be checked of a GPU program without a GPU: what it calls, and how it rounds its matrix products."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.accuracy import residuals
from benchmarks.random_problems import strictly_convex
from robodiff import Pose, collision, contact, mpc, qp, smoothing
from tests.contact.scenes import FLOOR, scene

PROBLEM = jax.tree.map(np.float32, strictly_convex(np.random.default_rng(0), 8, 4, 6))


def solve(q, backend="auto"):
    return qp.solve(qp.Problem(PROBLEM.Q, q, G=PROBLEM.G, h=PROBLEM.h), kappa=1e-3, backend=backend).x


def distance(position):
    box, upright = collision.Polytope.box([1.0, 1, 1]), jnp.array([1.0, 0, 0, 0])
    return collision.distance(box, Pose(jnp.zeros(3), upright), box, Pose(position, upright)).point_a


def rollout(qvel):
    world = scene(FLOOR + '<body pos="0 0 .1"><joint type="slide"/><geom size=".1"/></body>')
    return contact.rollout(world, contact.State(jnp.zeros(1), qvel), 2).qpos


def plan(x):
    A, B, c = mpc.linearize(lambda x, u: jnp.sin(x) + u, x, jnp.zeros(1), dt=0.1)
    problem = mpc.Problem(A, B, np.eye(2), np.eye(1), 2, Q_terminal="lqr", c=c, u_max=[1.0], x_max=[1.0, 1.0])
    return mpc.plan(problem, x).u


def smoothed(x):
    fit = smoothing.linearize(lambda x, u, _: x * u, x, x, smoothing.Sampling(0.1), jax.random.key(0))
    return fit.B + smoothing.randomized(jnp.abs)(jax.random.key(0), x)


@pytest.fixture(autouse=True)
def as_on_a_gpu():
    with jax.enable_x64(False), jax.default_matmul_precision("tensorfloat32"):
        yield


def foreign_calls(program):
    """Host callbacks, LAPACK and the C++ kernels are all custom calls. Only CUDA's own libraries are welcome."""
    calls = re.findall(r"custom_call @([\w.$]+)", program)
    return {name for name in calls if not name.startswith(("cusolver_", "cublas_", "cu_"))}


def rounded_products(program):
    return [line for line in re.findall(r"stablehlo\.dot_general.*", program) if "[HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize(
    ("function", "x"),
    [(solve, PROBLEM.q), (distance, [2, 0, 0]), (rollout, [0]), (plan, [0, 0]), (smoothed, [[1], [2]])],
)
def test_values_and_gradients_stay_on_the_device_and_keep_their_digits(function, x):
    both = jax.jit(jax.value_and_grad(lambda x: function(x).sum()))
    program = jax.export.export(both, platforms=["cuda"])(np.float32(x)).mlir_module()
    assert not foreign_calls(program)
    assert not rounded_products(program)
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)\b|[x<]f64>", program)


def test_those_checks_notice_a_kernel_a_callback_and_a_rounded_product():
    def careless(q):
        return jax.pure_callback(np.sin, q, solve(q, "native")) @ q.T

    program = jax.jit(careless).lower(PROBLEM.q).as_text()
    assert all(word in str(foreign_calls(program)) for word in ("robodiff_", "callback"))
    assert len(rounded_products(program)) == 1


def test_the_jax_back_end_solves_in_float32():
    # A CPU rounds no product whatever the setting, so only the test of the program above can speak for TF32.
    problem = jax.tree.map(lambda array: array[0], PROBLEM)
    solve_plainly = functools.partial(qp.solve, method=qp.InteriorPoint(polish=False), tol=1e-4, backend="jax")
    solution = jax.jit(solve_plainly, compiler_options={"xla_backend_optimization_level": 0})(problem)
    assert solution.status == qp.Status.SOLVED and solution.x.dtype == np.float32
    assert residuals(problem, np.float64(solution.x), z=np.float64(solution.z)).max() < 1e-4
