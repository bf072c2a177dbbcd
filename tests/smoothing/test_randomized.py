import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from robodiff import smoothing

KEY = jax.random.key(0)
X, SIGMA, SAMPLES = np.array([-0.4, 0.0, 0.3]), 0.5, 20_000
ONE_CHUNK = {"samples": SAMPLES, "chunk": SAMPLES}


def ramp_and_step(x):
    return jnp.stack([jnp.maximum(x, 0), x > 0])


@pytest.mark.parametrize("order", [0, 1])
def test_closed_forms_in_both_modes_and_the_first_order_misses_a_jump(order):
    g = smoothing.randomized(ramp_and_step, SIGMA, order=order, **ONE_CHUNK)
    parts = g, jax.jacfwd(g, 1), jax.jacrev(g, 1)
    value, forward, reverse = jax.jit(jax.vmap(lambda x: [part(KEY, x) for part in parts]))(X)
    cdf, pdf = norm.cdf(X / SIGMA), norm.pdf(X / SIGMA)
    np.testing.assert_allclose(value.T, [X * cdf + SIGMA * pdf, cdf], atol=0.01)
    np.testing.assert_allclose(forward.T, [cdf, (1 - order) * pdf / SIGMA], atol=0.02)
    np.testing.assert_allclose(reverse, forward, atol=1e-12)
    assert order == 0 or not forward[:, 1].any()


def test_second_derivatives_and_derivatives_in_sigma_see_a_jump():
    def mean(point):
        return smoothing.randomized(lambda x: x > 0, point[1], **ONE_CHUNK)(KEY, point[0])

    hessian, gradient = jax.jit(jax.jacfwd(lambda p: (jax.grad(mean)(p),) * 2, has_aux=True))(np.array([0.3, SIGMA]))
    z = 0.3 / SIGMA
    np.testing.assert_allclose(gradient, np.array([1, -z]) * norm.pdf(z) / SIGMA, atol=0.03)
    np.testing.assert_allclose(hessian[0, 0], -z * norm.pdf(z) / SIGMA**2, atol=0.06)


def test_what_gets_no_noise_is_differentiated_and_averaged():
    def mean(x, argument, closed_over):
        def f(x, argument):
            return (x["a"][0] > 0) * (x["a"][1] + 2 * x["b"][0] + x["b"][1] * argument + 4 * closed_over)

        return smoothing.randomized(f, {"a": np.array([SIGMA, 0]), "b": 0}, samples=SAMPLES)(KEY, x, argument)

    x = {"a": np.array([0.3, 1.0]), "b": (0.0, 3)}
    by_x, by_argument, by_closure = jax.jit(jax.grad(mean, (0, 1, 2), allow_int=True))(x, 0.0, 0.0)
    found = by_x["a"][1], by_x["b"][0], by_argument, by_closure
    np.testing.assert_allclose(found, norm.cdf(0.3 / SIGMA) * np.arange(1, 5), rtol=0.01)
    np.testing.assert_allclose(by_x["a"][0], norm.pdf(0.3 / SIGMA) / SIGMA, atol=0.02)


def test_order_zero_needs_no_derivative_of_f_and_keeps_float32():
    g = smoothing.randomized(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"), SIGMA, **ONE_CHUNK)
    value, slope = jax.jit(jax.value_and_grad(g, 1))(jax.random.PRNGKey(0), np.float32(1))
    np.testing.assert_allclose([value, slope], np.exp(-(SIGMA**2) / 2) * np.array([np.sin(1), np.cos(1)]), atol=0.02)
    assert value.dtype == slope.dtype == np.float32


def test_the_baseline_cancels_an_offset_without_bias_and_errors_match_the_scatter():
    def estimates(key, offset):
        few, many = (smoothing.randomized(lambda x: x + offset, SIGMA, n, antithetic=False) for n in (2, 100))
        errors = many.standard_error(key, 0.0), many.gradient_error(key, 0.0)
        return jnp.array([jax.grad(few, 1)(key, 0.0), *jax.value_and_grad(many, 1)(key, 0.0), *errors])

    run, keys = jax.jit(jax.vmap(estimates, (0, None))), jax.random.split(KEY, 2000)
    plain, raised = np.array(run(keys, 0.0)), np.array(run(keys, 1e8))
    np.testing.assert_allclose(raised - [0, 1e8, 0, 0, 0], plain, atol=1e-5)
    np.testing.assert_allclose(plain[:, 0].mean(), 1, atol=0.1)
    for errors in (plain[:, 1:3].std(0), plain[:, 3:].mean(0)):
        np.testing.assert_allclose(errors, [SIGMA / 10, np.sqrt(2) / 10], rtol=0.05)


def test_opposite_pairs_cancel_odd_terms_and_count_as_one_draw():
    g = smoothing.randomized(lambda x: {"odd": x**3, "even": x**2}, SIGMA, order=1, **ONE_CHUNK)
    value, error = jax.jit(lambda x: (g(KEY, x), g.standard_error(KEY, x)))(0.0)
    np.testing.assert_allclose([value["odd"], error["odd"]], 0, atol=1e-15)
    np.testing.assert_allclose(error["even"], SIGMA**2 * np.sqrt(2 / (SAMPLES / 2)), rtol=0.05)


@pytest.mark.parametrize(
    ("options", "key", "x", "message"),
    [
        ({"sigma": -1}, KEY, X, "sigma must be zero or more"),
        ({"sigma": [1, 2]}, KEY, X, r"sigma has shape \(2,\)"),
        ({"sigma": {"a": 1}}, KEY, {"b": X}, "prefix of x"),
        ({"samples": 0}, KEY, X, "samples must be a positive integer"),
        ({"order": 2}, KEY, X, "order must be"),
        ({"devices": 2}, KEY, X, "devices must be"),
        ({}, X, KEY, "random key"),
        ({}, jax.random.key(0, impl="rbg"), X, "threefry"),
        ({}, KEY, 1, "floating-point"),
    ],
)
def test_bad_arguments_are_named(options, key, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: smoothing.randomized(jnp.abs, **options)(key, x))
