"""Gaussian noise for the leaves of a pytree."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array, is_traced, module_of
from robodiff.smoothing.schedules import known_positive


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (typed or dtype == np.uint32) or key.ndim != (0 if typed else 1):
        raise TypeError(f"sampling needs one random key, such as jax.random.key(0), but key is {key!r}")
    # Under vmap these generators ignore all keys but the first, which would break up opposite pairs.
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError("an rbg key's samples depend on the batch: use jax.random.key(seed, impl='threefry2x32')")


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def sigma_per_leaf(sigma: Any, x: Any) -> list[Array | None]:
    """For each leaf of x its sigma, or None if it gets no noise."""
    if jax.tree_util.all_leaves([x]):
        sigma = _as_array(sigma)
    structure: Any = jax.tree.structure(sigma)
    try:
        branches = structure.flatten_up_to(x)
    except (TypeError, ValueError):
        raise ValueError(f"sigma must be a prefix of x, but is {structure} for {jax.tree.structure(x)}") from None
    sigmas: list[Array | None] = []
    for amount, branch in zip(jax.tree.leaves(sigma), branches, strict=True):
        leaves, wanted = jax.tree.leaves(branch), is_traced(amount) or np.any(amount)
        if wanted and leaves and not any(map(is_floating, leaves)):
            raise TypeError(f"noise needs floating-point numbers, but x holds {branch!r}: convert it or set sigma to 0")
        sigmas += [fit("sigma", amount, np.shape(leaf)) if wanted and is_floating(leaf) else None for leaf in leaves]
    return sigmas


def perturb(key: Array, x: Any, sigmas: list[Array | None], sign: Array, hold: bool) -> tuple[Any, Array]:
    """x + sign sigma w, and the log of its weight, which is zero.

    With `hold`, the entries that get noise have no derivative, and the weight has that of their density instead.
    """
    leaves, structure = jax.tree.flatten(x)
    log_weight = jnp.asarray(0.0)
    for place, sigma in enumerate(sigmas):
        if sigma is None:
            continue
        centre = jnp.asarray(leaves[place])
        scale = jnp.asarray(sigma, centre.dtype)
        w = sign.astype(centre.dtype) * jax.random.normal(jax.random.fold_in(key, place), centre.shape, centre.dtype)
        leaves[place] = point = centre + scale * w
        if not hold:
            continue
        noisy, held = scale > 0, lax.stop_gradient(point)
        # Where every entry is held, JAX never asks for a derivative of f, which may have none.
        leaves[place] = held if known_positive(sigma).all() else jnp.where(noisy, held, centre)
        scale = jnp.where(noisy, scale, 1)
        # This is (held - centre) / scale, without the rounding of that difference.
        standard = (lax.stop_gradient(scale) * w + (lax.stop_gradient(centre) - centre)) / scale
        terms = jnp.where(noisy, standard**2 / 2 + jnp.log(scale), 0)
        log_weight -= jnp.sum(terms - lax.stop_gradient(terms))
    return jax.tree.unflatten(structure, leaves), log_weight


def fit(name: str, sigma: Array, shape: tuple[int, ...]) -> Array:
    try:
        return module_of(sigma).broadcast_to(sigma, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {np.shape(sigma)}, which does not fit an input of shape {shape}") from None


def _as_array(sigma: Any) -> Any:
    """A list of numbers stands for an array when x is one."""
    if not isinstance(sigma, list | tuple):
        return sigma
    return module_of(sigma).asarray(sigma)
