"""Gives every part of an MjModel a name, making up readable ones where the file has none."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from robodiff.rigid.loading.actuators import transmission_kinds
from robodiff.rigid.mechanism import Transmission
from robodiff.rigid.structure import JOINT_TYPES

PART = ".part"  # between the name of a mesh that was split and the number of a part


class Names(NamedTuple):
    bodies: tuple[str, ...]
    joints: tuple[str, ...]
    geoms: tuple[str, ...]
    actuators: tuple[str, ...]
    sites: tuple[str, ...]
    tendons: tuple[str, ...]


def names_of(mj: Any, geom_types: tuple[str, ...], collides: np.ndarray) -> Names:
    """A body's only joint or only colliding geom is named after the body, and an actuator after its target."""
    import mujoco

    def complete(kind: str, proposals: list[str]) -> tuple[str, ...]:
        code = getattr(mujoco.mjtObj, f"mjOBJ_{kind}")
        names = [mujoco.mj_id2name(mj, code, i) for i in range(len(proposals))]
        taken = set(names)
        for i, proposal in enumerate(proposals):
            if not names[i]:
                choices = itertools.chain([proposal], (f"{proposal}_{n}" for n in itertools.count(2)))
                names[i] = next(choice for choice in choices if choice not in taken)
                taken.add(names[i])
        return tuple(names)

    def for_joint(joint: int) -> str:
        body = mj.jnt_bodyid[joint]
        return bodies[body] if mj.body_jntnum[body] == 1 else f"{bodies[body]}_{JOINT_TYPES[mj.jnt_type[joint]]}"

    def for_geom(geom: int) -> str:
        body = mj.geom_bodyid[geom]
        if not collides[geom]:
            return f"{bodies[body]}_visual"
        if body == 0:
            return geom_types[geom]
        is_alone = collides[mj.geom_bodyid == body].sum() == 1
        return bodies[body] if is_alone else f"{bodies[body]}_{geom_types[geom]}"

    bodies = complete("BODY", [f"body{i}" for i in range(mj.nbody)])
    joints = complete("JOINT", [for_joint(i) for i in range(mj.njnt)])
    sites = complete("SITE", [f"{bodies[body]}_site" for body in mj.site_bodyid])
    tendons = complete("TENDON", [f"tendon{i}" for i in range(mj.ntendon)])
    owners: dict[int, tuple[str, ...]] = {Transmission.TENDON: tendons, Transmission.SITE: sites}
    targets = zip(transmission_kinds(mj), mj.actuator_trnid[:, 0], strict=True)
    actuators = complete(
        "ACTUATOR", [owners.get(kind, joints)[own] if kind >= 0 else "actuator" for kind, own in targets]
    )
    return Names(bodies, joints, complete("GEOM", [for_geom(i) for i in range(mj.ngeom)]), actuators, sites, tendons)
