"""Randomized smoothing: the mean of a function under Gaussian noise, and estimates of its derivatives.

The first order differentiates f at the samples. The zeroth holds each sample z still, and weights f(z) by the density
of z around x over a frozen copy of that density. The weight is one, and its derivative in x is w / sigma, so JAX's own
differentiation gives the estimate: in both modes, to any order, in sigma too, and through whatever f closes over.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, as_positive
from robodiff.smoothing.batching import CHUNK, Devices, batch_sum, check_split
from robodiff.smoothing.methods import check_sampling
from robodiff.smoothing.noise import check_key, is_floating, perturb, sigma_per_leaf


def randomized(
    f: Callable[..., Any],
    sigma: Any = 0.1,
    samples: int = 256,
    order: int = 0,
    *,
    antithetic: bool = True,
    chunk: int = CHUNK,
    devices: Devices = None,
) -> "Randomized":
    """A function g for which g(key, x, *args) estimates the mean of f(x + sigma w, *args) over standard normal w.

    Whatever gets no noise is differentiated through f and averaged over the samples, at either order: entries whose
    sigma is zero, `args`, and values that f closes over.

    Args:
        f: a JAX function from pytrees to a pytree. Integer and Boolean results are averaged as floats.
        sigma: the standard deviation, zero or more, in the units of x: a number, an array that broadcasts to x, or a
            pytree prefix of x that holds those. Leaves of x that are not floating get no noise.
        samples: how often f is evaluated.
        order: 0 estimates derivatives from the values of f, which may jump. 1 averages the derivatives of f, which is
            less noisy, and wrong if f jumps.
        antithetic: draw samples in opposite pairs. An odd number is then rounded up.
        chunk: the most samples that a device works on at once. A pair is never split.
        devices: as for `batch_map`. Neither changes the samples that a key gives.
    """
    if not callable(f):
        raise TypeError(f"f must be a function, but is {f!r}")
    check_sampling(samples, order)
    check_split(chunk, devices)
    sigma = jax.tree.map(lambda leaf: as_positive("sigma", leaf, allow_zero=True), sigma)
    signs = (1, -1) if antithetic else (1,)
    return Randomized(f, sigma, order, signs, -(-samples // len(signs)), max(1, chunk // len(signs)), devices)


@dataclasses.dataclass(frozen=True, eq=False)
class Randomized:
    """What `randomized` returns. It averages independent draws, each of which is one sample or an opposite pair."""

    _f: Callable[..., Any]
    _sigma: Any
    _order: int
    _signs: tuple[int, ...]
    _draws: int
    _chunk: int
    _devices: Devices

    def __call__(self, key: jax.Array, x: Any, *args: Any) -> Any:
        """The estimate of the mean, shaped like f(x)."""
        if self._order == 1:
            return self._mean(lambda index: self._draw(key, index, x, args)[0])
        # A draw's baseline is the mean of all the others, which adds no bias and no evaluation of f. The sum of all
        # draws is known only at the end, so each draw first takes its own share out of it.
        share = 1 / (self._draws - 1) if self._draws > 1 else 0.0

        def terms(index: Array) -> Any:
            value, excess = self._draw(key, index, x, args)
            return _with_baseline(value, value, -share * excess), excess

        value, excess = self._mean(terms)
        return _with_baseline(value, value, share * self._draws * excess)

    def standard_error(self, key: jax.Array, x: Any, *args: Any) -> Any:
        """The standard error of g(key, x, *args), entry by entry."""
        return self._error(lambda index: self._draw(key, index, x, args)[0])

    def gradient_error(self, key: jax.Array, x: Any, *args: Any) -> Any:
        """The standard error of the derivative in x, shaped like the result of `jax.jacobian`.

        It measures scatter alone, and so does not show the bias of the first order at a jump.
        """
        baseline = self(key, x, *args) if self._order == 0 else None

        def estimate(x: Any, index: Array) -> Any:
            value, excess = self._draw(key, index, x, args)
            return value if baseline is None else _with_baseline(value, baseline, excess)

        return self._error(functools.partial(jax.jacrev(estimate), x))

    def _draw(self, key: Array, index: Array, x: Any, args: tuple[Any, ...]) -> tuple[Any, Array]:
        """A draw's weighted value, and its weight less one, which is zero but has derivatives."""
        check_key(key)
        sigmas = sigma_per_leaf(self._sigma, x)

        def sample(sign: Array) -> tuple[Any, Array]:
            point, log_weight = perturb(jax.random.fold_in(key, index), x, sigmas, sign, hold=self._order == 0)
            weight = jnp.exp(log_weight)
            value = jax.tree.map(lambda y: jnp.asarray(y, None if is_floating(y) else float), self._f(point, *args))
            return jax.tree.map(lambda y: y * weight.astype(y.dtype), value), weight - 1

        return jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(sample)(jnp.array(self._signs)))

    def _mean(self, term: Callable[[Array], Any]) -> Any:
        total = batch_sum(term, self._draws, chunk=self._chunk, devices=self._devices)
        return jax.tree.map(lambda leaf: leaf / self._draws, total)

    def _error(self, term: Callable[[Array], Any]) -> Any:
        """The standard error of `_mean(term)`."""
        if self._draws < 2:
            raise ValueError(f"a standard error needs at least {2 * len(self._signs)} samples")

        def moments(centre: Any, index: Array) -> Any:
            offset = jax.tree.map(jnp.subtract, term(index), centre)
            return offset, jax.tree.map(jnp.square, offset)

        def recentre(centre: Any, _: None) -> Any:
            offset, square = self._mean(functools.partial(moments, centre))
            return jax.tree.map(jnp.add, centre, offset), square

        # The first pass finds the mean, and the second the scatter around it. As a loop, they compile f only once.
        squares = lax.scan(recentre, jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0)), length=2)[1]
        return jax.tree.map(lambda passes: jnp.sqrt(passes[1] / (self._draws - 1)), squares)


def _with_baseline(value: Any, baseline: Any, excess: Array) -> Any:
    """`value` unchanged, with the baseline's part taken out of its derivatives."""

    def subtract(value: Array, baseline: Array) -> Array:
        return value - lax.stop_gradient(jnp.where(jnp.isfinite(baseline), baseline, 0)) * excess.astype(value.dtype)

    return jax.tree.map(subtract, value, baseline)
