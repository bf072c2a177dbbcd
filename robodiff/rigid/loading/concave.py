"""Replaces each concave mesh that collides by convex parts. The mesh itself stays, to be drawn and to give its mass."""

import itertools
from typing import Any

import numpy as np

from robodiff._common.convex_parts import check_concavity, split
from robodiff.rigid.loading.hulls import mesh_vertices
from robodiff.rigid.loading.names import PART

_HIDDEN_GROUP = 3  # viewers draw geom groups 0 to 2
# Of geoms and of pairs, as far as each has them in this version of MuJoCo.
_OF_CONTACT = ("contype", "conaffinity", "condim", "priority", "friction", "margin", "gap", "adhesion", "surfacevel")
_OF_SOLVER = ("solref", "solreffriction", "solimp")


def split_meshes(spec: Any, mj: Any, concavity: float) -> None:
    """Changes the spec, which was compiled to `mj` last."""
    import mujoco

    check_concavity(concavity)
    paired, parts_of, assets = {*mj.pair_geom1, *mj.pair_geom2}, {}, {}
    for geom, index in [(geom, geom.id) for geom in spec.geoms]:
        if geom.type != mujoco.mjtGeom.mjGEOM_MESH or not (geom.contype or geom.conaffinity or index in paired):
            continue
        mesh = mj.geom_dataid[index]
        if mesh not in assets:
            assets[mesh] = _add_assets(spec, mj, mesh, concavity)
        if not assets[mesh]:
            continue
        stem = geom.name or f"{geom.parent.name or 'geom'}_{index}"
        parts_of[geom.name] = [f"{stem}{PART}{k}" for k in range(len(assets[mesh]))]
        for name, asset in zip(parts_of[geom.name], assets[mesh], strict=True):
            part = geom.parent.add_geom(name=name, type=geom.type, meshname=asset, mass=0, group=_HIDDEN_GROUP)
            # The compiled vertices are in the frame of the compiled geom.
            part.pos, part.quat = mj.geom_pos[index], mj.geom_quat[index]
            _copy(geom, part)
        geom.contype = geom.conaffinity = 0

    for pair in [own for own in spec.pairs if {own.geomname1, own.geomname2} & parts_of.keys()]:
        for first, second in itertools.product(
            *(parts_of.get(name, [name]) for name in (pair.geomname1, pair.geomname2))
        ):
            _copy(pair, spec.add_pair(geomname1=first, geomname2=second))
        spec.delete(pair)


def _copy(original: Any, part: Any) -> None:
    for field in _OF_CONTACT + _OF_SOLVER:
        if hasattr(original, field):
            setattr(part, field, getattr(original, field))


def _add_assets(spec: Any, mj: Any, mesh: int, concavity: float) -> list[str]:
    """The names of its parts; none if it is convex."""
    triangles = mj.mesh_face[mj.mesh_faceadr[mesh] :][: mj.mesh_facenum[mesh]]
    parts = split(mesh_vertices(mj, mesh), triangles, concavity)
    names = [f"{mj.mesh(mesh).name}{PART}{k}" for k in range(len(parts) * (len(parts) > 1))]
    for name, points in zip(names, parts, strict=False):
        spec.add_mesh(name=name, uservert=np.ravel(points)).scale = 1, 1, 1
    return names
