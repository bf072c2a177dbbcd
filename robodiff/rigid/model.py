"""A robot or a scene: its fixed structure, and its physical parameters as the leaves of a pytree."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax

from robodiff._common.arrays import Array, EitherArray, OptionalArray, module_of
from robodiff.rigid import parameters
from robodiff.rigid.loading import export
from robodiff.rigid.loading.compiled import load
from robodiff.rigid.loading.unsupported import ignored_features
from robodiff.rigid.loading.urdf import read_urdf
from robodiff.rigid.loading.urdf_meshes import PackageDirs
from robodiff.rigid.source import FilePath, from_compiled, read_mjcf
from robodiff.rigid.structure import Structure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable pytree of float arrays with MuJoCo's names and layout, in SI units.

    Every loader takes `ignore`, the names of features to leave out, as `UnsupportedModelError` gives them, and
    `hull_vertices`, the most vertices that a mesh's hull keeps: None for all, and by default all in the kernels and 32
    on the JAX back end. Given a `concavity`, as for `collision.convex_parts`, the loaders of files split each concave
    mesh that collides into convex parts.

    An actuator's length l and speed v are its gear times those of what it drives. With u its clipped control or its
    activation, its force is clip((gain + gain_slopes . (l, v)) u + bias - kp l - kv v). A position servo uses its kp as
    the gain.
    """

    structure: Structure
    gravity: EitherArray  # (3,)
    qpos0: EitherArray  # (nq,)
    qpos_spring: EitherArray  # (nq,), where the joints' springs are at rest
    body_pos: EitherArray  # (nbody, 3), in the parent's frame
    body_quat: EitherArray  # (nbody, 4)
    body_mass: EitherArray  # (nbody,)
    body_ipos: EitherArray  # (nbody, 3), the centre of mass in the body's frame
    body_inertia: EitherArray  # (nbody, 3, 3), about the centre of mass, in the body's axes
    jnt_pos: EitherArray  # (njnt, 3), in the body's frame
    jnt_axis: EitherArray  # (njnt, 3), of unit length
    jnt_range: EitherArray  # (njnt, 2), where structure.jnt_limited
    jnt_stiffness: EitherArray  # (njnt,)
    dof_damping: EitherArray  # (nv,)
    dof_armature: EitherArray  # (nv,)
    dof_frictionloss: EitherArray  # (nv,), where structure.has_friction
    geom_pos: EitherArray  # (ngeom, 3), in the body's frame
    geom_quat: EitherArray  # (ngeom, 4)
    geom_size: EitherArray  # (ngeom, 3), MuJoCo's half-sizes; for a mesh or a height field, scale factors
    geom_friction: EitherArray  # (ngeom,)
    pair_own_friction: EitherArray  # (npair,), where structure.pair_has_own
    actuator_gain: EitherArray  # (nu,)
    actuator_kp: EitherArray  # (nu,)
    actuator_kv: EitherArray  # (nu,)
    actuator_gear: EitherArray  # (nu,)
    actuator_ctrlrange: EitherArray  # (nu, 2), infinite if unlimited
    actuator_forcerange: EitherArray  # (nu, 2), before the gear; includes the joint's own force limit
    # The rest are None in a model that has no use for them.
    _: dataclasses.KW_ONLY
    site_pos: OptionalArray = None  # (nsite, 3), in the body's frame
    site_quat: OptionalArray = None  # (nsite, 4)
    body_gravcomp: OptionalArray = None  # (nbody,), the share of its weight that is borne for it
    jnt_margin: OptionalArray = None  # (njnt,), how far inside its range a joint stops
    density: OptionalArray = None  # (), of the fluid
    viscosity: OptionalArray = None  # ()
    wind: OptionalArray = None  # (3,)
    pair_margin: OptionalArray = None  # (npair,), how far apart two geoms touch
    pair_spin_friction: OptionalArray = (
        None  # (npair, 2), torsional and rolling, in m, as far as structure.pair_dim has them
    )
    pair_restitution: OptionalArray = None  # (npair,)
    actuator_axis: OptionalArray = (
        None  # (nu, 6), MuJoCo's gear on a site, a ball or a free joint; `actuator_gear` scales it
    )
    actuator_bias: OptionalArray = None  # (nu,)
    actuator_gain_slopes: OptionalArray = None  # (nu, 2)
    actuator_timeconst: OptionalArray = None  # (nu,), of a filter
    actuator_actrange: OptionalArray = None  # (nu, 2)
    actuator_totalrange: OptionalArray = (
        None  # (nu, 2), a joint's force limit that also covers gravcomp, before the gear
    )
    tendon_range: OptionalArray = None  # (ntendon, 2), infinite if unlimited
    tendon_margin: OptionalArray = None  # (ntendon,)
    tendon_stiffness: OptionalArray = None  # (ntendon,)
    tendon_damping: OptionalArray = None  # (ntendon,)
    tendon_frictionloss: OptionalArray = None  # (ntendon,), where structure.tendon_has_friction
    tendon_lengthspring: OptionalArray = None  # (ntendon, 2), between which the spring is slack
    tendon_length0: OptionalArray = None  # (ntendon,), from which an equality measures
    wrap_prm: OptionalArray = None  # (nwrap,), the coefficients of joints and the divisors of pulleys
    eq_data: OptionalArray = None  # (neq, 11), of the equalities that are active

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _register(cls)

    def __repr__(self) -> str:
        return repr(self.structure).replace("Structure", type(self).__name__)

    @classmethod
    def from_mjcf(
        cls,
        path: FilePath,
        *,
        ignore: str | Iterable[str] = (),
        hull_vertices: int | str | None = "auto",
        concavity: float | None = None,
    ) -> Self:
        """Loads an MJCF file."""
        return cls(**load(read_mjcf(path, concavity), {}, ignore, hull_vertices))

    @classmethod
    def from_mujoco(
        cls, mj_model: Any, *, ignore: str | Iterable[str] = (), hull_vertices: int | str | None = "auto"
    ) -> Self:
        """Copies a `mujoco.MjModel`."""
        return cls(**load(from_compiled(mj_model), {}, ignore, hull_vertices))

    @classmethod
    def from_urdf(
        cls,
        path: FilePath,
        floating_base: bool = False,
        package_dirs: PackageDirs = None,
        actuators: str | None = "motor",
        kp: float | Mapping[str, float] | None = None,
        kv: float | Mapping[str, float] | None = None,
        floor: bool = False,
        *,
        ignore: str | Iterable[str] = (),
        hull_vertices: int | str | None = "auto",
        concavity: float | None = None,
    ) -> Self:
        """Loads a URDF file. Every link becomes a body of the same name, even if it is fixed or has no mass.

        floating_base: gives the root link a free joint, named after it.
        package_dirs: where to look for package:// meshes before the folders above the file: one folder, several, or
            a dict from a package's name to its folder.
        actuators: "motor" or "position" gives each hinge and slide joint an actuator of its name, limited to its
            effort. A joint that mimics another gets none.
        kp, kv: the position servos' gains, one number or one for each joint's name. They default to 100 and 10.
        floor: adds a plane named "floor" at z = 0.
        """
        ignored = ignored_features(ignore)
        source, found = read_urdf(
            path, floating_base, package_dirs, actuators, kp, kv, floor, "mimic" not in ignored, concavity
        )
        return cls(**load(source, found, ignored, hull_vertices))

    def set(self, **values: Any) -> Self:
        """A copy with parameters set by name, as in `set(mass={"box": 2.0})`. The values may be traced.

        Of bodies: `mass`, which scales the inertia with it; `inertia`, (3, 3) or its diagonal; `centre_of_mass`.
        Of geoms, or all colliding geoms of a body: `size`, which leaves mass and inertia alone, and `friction`, where
        a key of two names sets the coefficient between them.
        Of pairs, by a key of two such names or by one for all its pairs: `restitution`, and `torsional_friction` and
        `rolling_friction` in m.
        Of joints: `armature`. Of joints or tendons: `damping`, `dry_friction`, `stiffness`.
        Of actuators: `kp`, `kv`, `gain`.
        `gravity` takes a vector.
        """
        return parameters.with_values(self, values)

    def get(self, parameter: str, name: str | tuple[str, str] | None = None) -> EitherArray:
        """Reads what `set` sets. A name that stands for several dofs, geoms or pairs gives a value for each."""
        return parameters.value_of(self, parameter, name)

    def pair_friction(self) -> EitherArray:
        """(npair,): the coefficient for each of `structure.pairs`, by MuJoCo's rules unless the pair has its own."""
        structure, xp = self.structure, module_of(self.geom_friction, self.pair_own_friction)
        a, b = (self.geom_friction[geoms] for geoms in structure.pair_sources.T)
        if structure.friction_mix == "geometric":
            mixed = xp.where(a * b > 0, xp.sqrt(xp.where(a * b > 0, a * b, 1)), 0)
        else:
            first_wins = a > b if structure.friction_mix == "max" else a < b
            mixed = xp.where(a == b, (a + b) / 2, xp.where(first_wins, a, b))
        return xp.where(structure.pair_has_own, self.pair_own_friction, mixed)

    def to_mujoco(self) -> Any:
        """A new `mujoco.MjModel` with this model's values. It keeps visual geoms and the features that were ignored."""
        return export.to_mujoco(self)


def _register(cls: type[Model]) -> None:
    # Fields are looked up late, because a subclass's decorator runs after __init_subclass__.
    @functools.cache
    def leaf_names() -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(cls) if field.name != "structure")

    def flatten(model: Model) -> tuple[list[Array], Structure]:
        return [getattr(model, name) for name in leaf_names()], model.structure

    def flatten_with_keys(model: Model) -> tuple[list[tuple[Any, Array]], Structure]:
        return [(jax.tree_util.GetAttrKey(name), getattr(model, name)) for name in leaf_names()], model.structure

    def unflatten(structure: Structure, leaves: Iterable[Array]) -> Model:
        model = object.__new__(cls)
        vars(model).update(zip(leaf_names(), leaves, strict=True), structure=structure)
        return model

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


_register(Model)
