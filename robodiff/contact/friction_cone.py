"""Each law of contact as a projection: impulse = P(impulse - rho speed). native/src/contact/friction_cone.hpp is alike.

Unless k is None it is rho kappa, above zero, and P is the proximal map of a logarithmic barrier instead. At its fixed
point each slack times its multiplier is kappa, whatever rho is.
"""

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.thresholds import Threshold
from robodiff._common.vectors import length

_DISC_ITERATIONS = 4  # of Newton's method. Under vmap every contact takes them all.
# Squared, beside kappa. A smaller disc is taken as a point, before its powers leave the floating type's range.
_LEAST_RADIUS = Threshold(1e-30, 1e-12)


def project_on_ray(z: Array, k: Array | None) -> Array:
    """On the numbers from zero up: p (p - z) = k."""
    if k is None:
        return jnp.where(z > 0, z, 0)
    root = jnp.sqrt(z * z + 4 * k)
    return jnp.where(z > 0, (z + root) / 2, 2 * k / jnp.where(z > 0, 1, root - z))


def project_on_disc(z: Array, radius: Array, k: Array | None) -> Array:
    """Of (..., d) vectors: p + 2 k p / (radius^2 - |p|^2) = z."""
    size = length(z)
    if k is None:
        return jnp.where(size < radius, 1, radius / jnp.where(size > 0, size, 1))[..., None] * z
    # In units of the radius, p is `share` times z. Newton's method falls to the root from an upper bound.
    has_room = radius * radius > _LEAST_RADIUS.of(z) * k
    unit = jnp.where(has_room, radius, 1)
    a, give = size / unit, jnp.where(has_room, k / unit / unit, 1)

    def newton_step(share: Array, _: None) -> tuple[Array, None]:
        room = (1 - share * a) * (1 + share * a)
        return share - room * ((share - 1) * room + 2 * give * share) / (room * room + 2 * give * (2 - room)), None

    bound = 2 / (a + 1 + give + jnp.sqrt((a - 1) ** 2 + give * (give + 2 * (a + 1))))
    return jnp.where(has_room, lax.scan(newton_step, bound, length=_DISC_ITERATIONS)[0], 0)[..., None] * z


def project_on_interval(z: Array, lower: Array, upper: Array, k: Array | None) -> Array:
    """Either bound may be infinite."""
    has_lower, has_upper = lower > -jnp.inf, upper < jnp.inf
    lower, upper = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    middle = (lower + upper) / 2
    between = middle + project_on_disc((z - middle)[..., None], (upper - lower) / 2, k)[..., 0]
    beyond = project_on_ray(jnp.where(has_lower, z - lower, upper - z), k)
    one_sided = jnp.where(has_lower, lower + beyond, jnp.where(has_upper, upper - beyond, z))
    return jnp.where(has_lower & has_upper, between, one_sided)


def project_on_cone(z: Array, friction: Array, spin_friction: Array, k: Array | None) -> Array:
    """Signorini's and Coulomb's laws, on (..., 3) vectors along two tangents and then the normal.

    After Alart and Curnier, "A mixed formulation for frictional contact problems prone to Newton like solution
    methods": clip the normal impulse at zero, and then the tangential one to its friction disc.
    With six entries, the twisting and the rolling impulse then have a disc each. k has the shape of z.
    """

    def disc(start: int, end: int, coefficient: Array) -> Array:
        return project_on_disc(z[..., start:end], coefficient * normal, None if k is None else k[..., start])

    normal = project_on_ray(z[..., 2], None if k is None else k[..., 2])
    spins = [disc(3, 4, spin_friction[..., 0]), disc(4, 6, spin_friction[..., 1])] if z.shape[-1] == 6 else []
    return jnp.concatenate([disc(0, 2, friction), normal[..., None], *spins], axis=-1)
