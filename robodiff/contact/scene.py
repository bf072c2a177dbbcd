"""A model to simulate."""

import jax.numpy as jnp

from robodiff import rigid
from robodiff.contact.results import State


class Scene(rigid.Model):
    """Bodies, joints, geoms and actuators: a pytree whose physical parameters are differentiable.

    It is loaded, read and changed like any `rigid.Model`: `Scene.from_mjcf(path).set(friction={"box": 0.3})`.
    """

    def initial_state(self) -> State:
        """At rest, in the file's own configuration."""
        qpos = jnp.asarray(self.qpos0)
        return State(qpos, jnp.zeros(self.structure.nv, qpos.dtype))
