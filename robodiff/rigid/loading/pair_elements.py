"""Writes what a model knows of its pairs, and its geoms do not, as <pair> elements and a tuple of restitutions."""

from typing import Any, NamedTuple

import numpy as np

from robodiff.rigid.loading.pairs import RESTITUTION, contact_parameters, described, restitutions
from robodiff.rigid.loading.switches import Switches


class PairValues(NamedTuple):
    """For each of a model's pairs. What the model ignores is as its file has it."""

    element: np.ndarray  # the index of its <pair>, or -1
    is_changed: np.ndarray  # whether MuJoCo would find other values
    condim: np.ndarray
    friction: np.ndarray  # (npair, 5), as a <pair> has it
    margin: np.ndarray


def pair_values(model: Any, mj: Any) -> PairValues:
    structure = model.structure
    pairs, switches = described(mj, structure.pairs), Switches(mj, structure.ignored)
    friction, margin = contact_parameters(switches, pairs)
    ours = np.c_[
        model.pair_friction(), friction[:, 1:] if model.pair_spin_friction is None else model.pair_spin_friction
    ]
    our_margin = margin if model.pair_margin is None else np.asarray(model.pair_margin)
    # A coefficient of its own must stay so, even where the geoms now give the same.
    is_mixed = (pairs.explicit < 0) & (pairs.condim > 1) & (not switches.overrides_contacts)
    is_changed = structure.pair_has_own & ((ours[:, 0] != friction[:, 0]) | is_mixed)
    is_changed |= (ours[:, 1:] != friction[:, 1:]).any(axis=1) | (our_margin != margin)
    condim = np.maximum(pairs.condim, np.where(ours > 0, [3, 4, 6], 1).max(axis=1))
    return PairValues(pairs.explicit, is_changed, condim, ours[:, [0, 0, 1, 2, 2]], our_margin)


def has_new_restitution(model: Any, mj: Any) -> bool:
    given = model.pair_restitution
    return given is not None and bool(np.any(given != restitutions(mj, model.structure.pairs)))


def add_pair_elements(model: Any, spec: Any) -> None:
    """To a copy of the model's own spec."""
    import mujoco

    structure, compiled = model.structure, spec.compile()  # which numbers the elements
    values = pair_values(model, compiled)
    geoms, elements = {geom.id: geom for geom in spec.geoms}, {pair.id: pair for pair in spec.pairs}

    def named(members: np.ndarray) -> list[str]:
        for geom in members:
            geoms[geom].name = structure.geom_names[geom]
        return [structure.geom_names[geom] for geom in members]

    for index in np.flatnonzero(values.is_changed):
        if (pair := elements.get(values.element[index])) is None:
            members = structure.pairs[index]
            pair = spec.add_pair(**dict(zip(("geomname1", "geomname2"), named(members), strict=True)))
            pair.solref, pair.solimp = (
                own[members].mean(axis=0) for own in (compiled.geom_solref, compiled.geom_solimp)
            )
        pair.condim, pair.margin = values.condim[index], values.margin[index]
        pair.friction = np.where(
            values.condim[index] >= np.array([3, 3, 4, 6, 6]), values.friction[index], pair.friction
        )

    if has_new_restitution(model, compiled):
        if (old := spec.tuple(RESTITUTION)) is not None:
            spec.delete(old)
        given = np.asarray(model.pair_restitution)
        if names := named(structure.pairs[given != 0].ravel()):
            kinds = [int(mujoco.mjtObj.mjOBJ_GEOM)] * len(names)
            spec.add_tuple(name=RESTITUTION, objtype=kinds, objname=names, objprm=given[given != 0].repeat(2))
