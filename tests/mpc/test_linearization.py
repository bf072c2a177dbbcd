import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.integrate import solve_ivp

from robodiff import mpc


def pendulum(x, u, gravity=9.81):
    return jnp.array([x[1], u[0] * jnp.cos(x[0]) - gravity * jnp.sin(x[0])])


def test_a_stack_is_discretized_member_by_member():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(4, 3, 3)).astype(np.float32), rng.normal(size=(3, 2))
    stacks = mpc.discretize(A, B, 0.2)
    assert all(type(stack) is np.ndarray and stack.dtype == np.float64 for stack in stacks)
    for t in range(4):
        for stack, single in zip(stacks, mpc.discretize(A[t], B, 0.2), strict=True):
            assert_allclose(stack[t], single, atol=1e-14)


@pytest.mark.parametrize("size", [0, 1e-9, 0.1, 3, 1e3, 1e6])
def test_discretize_agrees_with_scipy(size):
    rng = np.random.default_rng(0)
    A, B = size * (rng.normal(size=(6, 6)) - 3 * np.eye(6)), 1e4 * rng.normal(size=(6, 2))
    expected = linalg.expm(np.vstack([np.hstack([A, B / 1e4]), np.zeros((2, 8))]))[:6]
    A, B = mpc.discretize(A, B, 1.0)
    assert_allclose(np.hstack([A, B / 1e4]), expected, rtol=1e-12, atol=1e-14)


def test_discretize_has_the_derivatives_of_the_closed_form():
    def lag(discretize, rate, dt):
        return jnp.stack(discretize([[-rate]], [1], dt)).ravel()

    def closed_form(A, B, dt):
        return jnp.exp(A[0][0] * dt), jnp.expm1(A[0][0] * dt) / A[0][0]

    jacobian = jax.jit(jax.jacrev(lag, argnums=(1, 2)), static_argnums=0)
    for rate in (3.0, 1e7):
        assert_allclose(jacobian(mpc.discretize, rate, 0.2), jacobian(closed_form, rate, 0.2), atol=1e-12)


def test_a_step_function_gives_its_jacobians_and_its_value():
    x, u = np.array([0.7, -0.3]), np.array([2.0])
    A, B, c = mpc.linearize(pendulum, x, u)
    assert_allclose(A, [[0, 1], [-2 * np.sin(0.7) - 9.81 * np.cos(0.7), 0]])
    assert_allclose(B, [[0], [np.cos(0.7)]])
    assert_allclose(A @ x + B @ u + c, pendulum(x, u))


def test_an_affine_rate_is_integrated_exactly_from_any_operating_point():
    A, B, c = mpc.linearize(lambda x, u: [x[1], u[0] - 9.81], [5, -3], 7, dt=0.5)
    assert_allclose(np.column_stack([A, B, c]), [[1, 0.5, 0.125, -9.81 / 8], [0, 1, 0.5, -9.81 / 2]], atol=1e-13)


def test_a_trajectory_predicts_the_integrated_motion():
    states, u, dt = np.random.default_rng(0).normal(size=(3, 2)), np.array([1.0]), 0.01
    rate = jax.jit(pendulum)
    for x, A, B, c in zip(states, *mpc.linearize(pendulum, states, u, dt), strict=True):
        exact = solve_ivp(lambda t, x: rate(x, u), (0, dt), x + 1e-3, rtol=1e-10, atol=1e-12).y[:, -1]
        assert_allclose(A @ (x + 1e-3) + B @ u + c, exact, atol=3e-6)


def test_new_points_steps_and_parameters_do_not_compile_again():
    traces = []

    def counted(gravity, x, u):
        traces.append(x)
        return pendulum(x, u, gravity)

    class Model:
        def rate(self, x, u):
            return counted(1.0, x, u)

    model = Model()
    for k in (1.0, 2.0, 3.0):
        mpc.linearize(model.rate, [k, 0], [k], dt=0.1 * k)
        assert mpc.linearize(Partial(counted, k), [0, k], [k]).A[1, 0] == -k
    assert len(traces) == 2


def test_with_x64_off_numpy_gets_seven_digits_in_float64_and_f_still_works():
    matrix, x = np.array([[0.1, 0.2], [0.3, 0.7]]), np.array([1000.1, 0.3])

    def f(x, u):
        return matrix @ jnp.sin(x)

    with jax.enable_x64(False):
        A, _, c = mpc.linearize(f, x, 0)
        single = jax.jit(mpc.linearize, static_argnums=0)(f, x, 0).A
        assert f(jnp.ones(2), 0).dtype == np.float32
    assert type(A) is np.ndarray and A.dtype == np.float64
    assert_allclose(A @ x + c, matrix @ np.sin(x), atol=1e-7)
    assert isinstance(single, jax.Array) and single.dtype == np.float32


def test_a_parameter_that_f_closes_over_is_differentiable():
    def entry(gravity):
        return mpc.linearize(lambda x, u: pendulum(x, u, gravity), [0, 0], [0], dt=0.1).A[0, 0]

    with jax.enable_x64(False):
        slope = jax.jit(jax.jacfwd(entry))(4.0)
    assert float(slope) == pytest.approx(-np.sin(0.2) * 0.1 / 4, rel=1e-5)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (mpc.discretize, (np.ones((2, 3)), [1, 1], 0.1), "A must be a square"),
        (mpc.discretize, (np.eye(2), [1, 1, 1], 0.1), "B must have 2 rows"),
        (mpc.discretize, (np.ones((3, 1, 1)), np.ones((4, 1, 1)), 0.1), "same number of steps"),
        (mpc.discretize, (1e4, 1, 1), "beyond the range of float64"),
        (mpc.discretize, (1, 1, 0), "dt must be a positive"),
        (mpc.discretize, (1, 1, [0.1, 0.2]), "dt must be a positive"),
        (mpc.discretize, (np.nan, 1, 0.1), "A must be finite"),
        (mpc.linearize, (pendulum, np.ones((3, 2)), np.ones((2, 1))), "x and u must have the same number of steps"),
        (mpc.linearize, (pendulum, np.ones((1, 1, 2)), 0), r"x must have shape \(nx,\)"),
        (mpc.linearize, (pendulum, [0, 0, 0], 0), r"must have the shape of x, \(3,\)"),
        (mpc.linearize, (lambda x, u: jnp.sqrt(x), [[1], [0]], 0), r"not finite at x = \[0.\]"),
        (mpc.linearize, (lambda x, u: jnp.sqrt(x), 0, 0), r"not finite at x = \[0.\]"),
    ],
)
def test_mistakes_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
