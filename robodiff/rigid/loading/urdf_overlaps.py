"""Finds the links of a URDF that overlap by design. The format has no way to say which may collide."""

from typing import Any

import numpy as np

from robodiff._common.joint_layout import FREE, SLIDE

_OVERLAP = 1e-6  # m
# Two links nest if they overlap at rest, and in this share of the poses that the joints' ranges allow. The others only
# happen to meet at rest, as a folded arm does, and can part.
_POSES, _NESTED_SHARE = 32, 0.25
_UNLIMITED_SWING = 1.0  # rad or m


def overlapping_links(mj: Any) -> list[tuple[str, str]]:
    """Those that nest, and those that overlap the fixed base they are jointed to, which MuJoCo does not filter."""
    import mujoco

    data, rng = mujoco.MjData(mj), np.random.default_rng(0)
    mujoco.mj_kinematics(mj, data)

    def overlaps(first: int, second: int) -> bool:
        return mujoco.mj_geomDistance(mj, data, first, second, _OVERLAP, None) < -_OVERLAP

    solid = np.flatnonzero((mj.geom_contype != 0) & (mj.geom_rbound > 0))
    radii, welds = mj.geom_rbound[solid], mj.body_weldid[mj.geom_bodyid[solid]]
    is_near = np.linalg.norm(data.geom_xpos[solid, None] - data.geom_xpos[solid], axis=-1) < radii[:, None] + radii
    is_child = mj.body_weldid[mj.body_parentid[welds]][:, None] == welds
    is_child &= (np.append(mj.jnt_type, FREE)[mj.body_jntadr[welds]] != FREE)[:, None]
    on_base, is_filtered = is_child & (welds == 0), is_child & (welds != 0)
    met: dict[tuple[int, int], list[np.ndarray]] = {}
    excluded = set()
    for i, j in np.argwhere(is_near & (welds[:, None] > welds) & ~is_filtered):
        if overlaps(*solid[[i, j]]):
            links = mj.geom_bodyid[solid[j]], mj.geom_bodyid[solid[i]]
            met.setdefault(links, []).append(solid[[i, j]])
            excluded |= {links} if on_base[i, j] else set()

    joints, counts = np.flatnonzero(mj.jnt_type >= SLIDE), dict.fromkeys(met.keys() - excluded, 0)
    ranges = np.where(mj.jnt_limited[joints, None], mj.jnt_range[joints], [-_UNLIMITED_SWING, _UNLIMITED_SWING])
    for _ in range(_POSES * bool(counts)):
        data.qpos[mj.jnt_qposadr[joints]] = rng.uniform(*ranges.clip(-np.pi, np.pi).T)
        mujoco.mj_kinematics(mj, data)
        for links in counts:
            counts[links] += any(overlaps(*geoms) for geoms in met[links])
    excluded |= {links for links, count in counts.items() if count >= _NESTED_SHARE * _POSES}
    return sorted((mj.body(first).name, mj.body(second).name) for first, second in excluded)
