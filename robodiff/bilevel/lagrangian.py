"""The augmented Lagrangian, with a softplus slack for each inequality.

For multiplier estimates w and a penalty c it is cost + (|w + c r|^2 - |w|^2) / 2c, where r is h for an equality and
g + softplus(y) for an inequality. If y were an unknown, its gradient would vanish once the slack had closed, and the
constraint could never be released. So y is set to -(g + w / c), which is the best value as the softplus gets sharp.
Since softplus(y) - y = softplus(-y), the row's term w + c r is then softplus(w + c g).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from robodiff._common.arrays import Array

# In widths. Beyond this the softplus is straight to rounding, and saying so keeps 1 / softness out of the derivatives.
_BEND = 36


class Lagrangian(NamedTuple):
    estimates: Array
    penalty: Array
    softness: Array  # the width of the softplus's bend, in the units of the multipliers
    is_equality: Array

    def value(self, cost: Array, rows: Array) -> Array:
        """Up to a constant."""
        return cost + jnp.sum(self._terms(rows)[0] ** 2) / (2 * self.penalty)

    def multipliers(self, rows: Array) -> tuple[Array, Array]:
        """The first and second derivative of the value in each row: its first-order multiplier, and its stiffness."""
        term, slope = self._terms(rows)
        return term * slope, self.penalty * slope * (slope + term * (1 - slope) / self.softness)

    def admissible(self, w: Array) -> Array:
        return jnp.where(self.is_equality | (w > 0), w, 0)

    def _terms(self, rows: Array) -> tuple[Array, Array]:
        shifted = self.estimates + self.penalty * rows
        straight, released = self.is_equality | (shifted > _BEND * self.softness), shifted < -_BEND * self.softness
        bend = jnp.where(straight | released, 0, shifted) / self.softness
        term = jnp.where(straight, shifted, jnp.where(released, 0, self.softness * jax.nn.softplus(bend)))
        return term, jnp.where(straight, 1, jnp.where(released, 0, jax.nn.sigmoid(bend)))
