import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from robodiff import qp, smoothing
from robodiff.smoothing import Barrier, Exact, Geometric, Linear, Sampling

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
A, B, XS, US = (RNG.normal(size=shape) for shape in ((3, 3), (3, 2), (5, 3), (5, 2)))


def linear(x, u, kappa):
    return A @ x + B @ u


def run(step, xs, us, method, progress=0.0, **options):
    return jax.jit(lambda progress: smoothing.linearize(step, xs, us, method, KEY, progress, **options))(progress)


@pytest.mark.parametrize(
    ("method", "traces"),
    [(Exact(), 1), (Barrier(Geometric(1, 0.1)), 2), (Sampling([0.1, 0], samples=5), 1), (Sampling(1, 1, order=1), 1)],
)
def test_a_linear_step_is_recovered_exactly_from_few_traces(method, traces):
    kappas = []

    def step(x, u, kappa, extra):
        kappas.append(kappa)
        return extra["gain"] * linear(x, u, kappa)

    gain = np.arange(1.0, 6)[:, None]
    result = run(step, XS, US, method, extras={"gain": gain}, chunk=3)
    np.testing.assert_allclose(result.A, gain[..., None] * A, atol=1e-12)
    np.testing.assert_allclose(result.B, gain[..., None] * B, atol=1e-12)
    np.testing.assert_allclose(result.value, gain * (XS @ A.T + US @ B.T), atol=1e-12)
    assert len(kappas) == traces
    assert type(kappas[-1]) is float and kappas[-1] == 0


@pytest.mark.parametrize("order", [0, 1])
def test_sampling_gives_the_jacobians_of_the_mean_and_only_order_zero_sees_a_jump(order):
    us, sigma = np.array([[-0.3], [0.0], [0.4]]), 0.5
    method = Sampling(sigma, samples=40_000, order=order)
    result = run(lambda x, u, _: x * (u > 0), np.full((3, 1), 2.0), us, method, chunk=10**6)
    np.testing.assert_allclose(result.A[:, 0], norm.cdf(us / sigma), atol=0.01)
    np.testing.assert_allclose(result.B[:, 0], (1 - order) * 2 * norm.pdf(us / sigma) / sigma, atol=0.03)
    np.testing.assert_array_equal(result.value, 2.0 * (us > 0))


def test_a_traced_method_may_anneal_to_the_exact_derivative():
    @jax.jit
    def slope(method, progress):
        return smoothing.linearize(lambda x, u, _: u**3, US[:, :1], US[:, :1], method, KEY, progress, chunk=10**6).B[
            :, 0, 0
        ]

    method = Sampling(Linear(0.5, 0.0), samples=20_000)
    np.testing.assert_allclose(slope(method, 0.5), 3 * US[:, 0] ** 2 + 3 * 0.25**2, atol=0.02)
    np.testing.assert_allclose(slope(method, 1.0), 3 * US[:, 0] ** 2, rtol=1e-10)


def test_too_few_samples_for_a_traced_sigma_give_no_answer():
    result = jax.jit(lambda method: smoothing.linearize(linear, XS, US, method, KEY))(Sampling(0.1, samples=2))
    assert np.isnan(result.B).all()


def test_order_zero_with_noise_everywhere_needs_no_derivative():
    def opaque(x, u, kappa):
        return jax.pure_callback(lambda x, u: x @ A.T + u @ B.T, x, x, u, vmap_method="broadcast_all")

    result = run(opaque, XS, US, Sampling(Geometric(1, 0.1), 0.2, samples=20), 0.3)
    np.testing.assert_allclose(np.concatenate(result[:2], axis=2), [np.hstack([A, B])] * 5, atol=1e-12)


def test_the_barrier_follows_the_central_path_of_a_qp():
    def floor(x, u, kappa):
        return qp.solve(qp.Problem(jnp.eye(1), -x - u, lb=jnp.zeros(1)), kappa=kappa, backend="native").x

    us = np.array([[-0.5], [0.1], [0.5]])
    result = run(floor, 0 * us, us, Barrier(Geometric(1.0, 1e-4)), 0.5)
    np.testing.assert_allclose(result.B[:, 0], (1 + us / np.sqrt(us**2 + 4e-2)) / 2, atol=1e-7)
    np.testing.assert_allclose(result.value, np.maximum(us, 0), atol=1e-7)


def test_the_value_is_exact_even_if_kappa_moves_the_step():
    result = run(lambda x, u, kappa: (1 + kappa) * x, XS.astype("f4"), US.astype("f4"), Barrier(Linear(1, 0)), 0.5)
    np.testing.assert_array_equal(result.value, XS.astype("f4"))
    np.testing.assert_array_equal(result.A[0], 1.5 * np.eye(3))
    assert result.A.dtype == np.float32


def test_schedules():
    np.testing.assert_allclose(Geometric([4, 0], [1, 0])(0.5), [2, 0])
    assert [Linear(4, 0)(progress) for progress in (0, 0.25, 1)] == [4, 3, 0]
    assert jax.jit(Linear(4, 1))(1.5) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": Exact}, "method must be"),
        ({"method": Barrier(-1)}, "kappa must be zero or more"),
        ({"method": Barrier([1, 2])}, "kappa must be a scalar"),
        ({"method": Barrier(Geometric(1, 0))}, "use smoothing.Linear"),
        ({"method": Sampling(0.1), "key": None}, "random key"),
        ({"method": Sampling([1, 2, 3])}, r"sigma_u has shape \(3,\)"),
        ({"method": Sampling(1, 1, samples=8)}, "at least 10"),
        ({"progress": 2}, "from 0 to 1"),
        ({"us": US[1:]}, "must have shapes"),
        ({"extras": np.ones(4)}, "leading size 5"),
        ({"step": lambda x, u, kappa: (x, u)}, "one vector"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smoothing.linearize(**{"step": linear, "xs": XS, "us": US, "method": Exact(), "key": KEY} | change)
