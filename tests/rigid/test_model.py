import pickle

import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import rigid
from tests.rigid.models import BOX, from_text, mujoco_terms, random_state

SLIDER = """<mujoco>{top}<worldbody><geom type="plane" size="1 1 1"/><body name="b" {body}>
<joint name="j" type="slide" {joint}/><geom name="g" size=".1 .1 .1" {geom}/></body></worldbody></mujoco>"""
TENDON = '<tendon><fixed name="t" {}><joint joint="j" coef="1"/></fixed></tendon>'


def slider(**parts):
    return SLIDER.format(**dict.fromkeys(("top", "body", "joint", "geom"), "") | parts)


def contact_frictions(mj):
    data = mujoco.MjData(mj)
    mujoco.mj_kinematics(mj, data)
    mujoco.mj_collision(mj, data)
    return {frozenset(contact.geom): contact.friction[0] * (contact.dim > 1) for contact in data.contact}


@pytest.mark.parametrize(
    ("feature", "culprit", "parts"),
    [
        ("equality", "e", {"top": '<equality><joint name="e" joint1="j"/></equality>'}),
        ("tendons", "t", {"top": TENDON.format('stiffness="1"')}),
        ("actuators", "a", {"top": TENDON.format("") + '<actuator><motor name="a" tendon="t"/></actuator>'}),
        ("actuators", "j", {"top": '<actuator><general joint="j" dyntype="filter"/></actuator>'}),
        ("fluid", "viscosity", {"top": '<option viscosity="1"/>'}),
        ("flags", "gravity", {"top": '<option><flag gravity="disable"/></option>'}),
        ("condim", "g", {"geom": 'condim="4"'}),
        ("margin", "g", {"geom": 'margin=".01"'}),
        ("ellipsoid", "g", {"geom": 'type="ellipsoid"'}),
        ("gravcomp", "b", {"body": 'gravcomp="1"'}),
    ],
)
def test_unsupported_features_are_refused_by_name_unless_ignored(feature, culprit, parts):
    with pytest.raises(rigid.UnsupportedModelError, match=feature) as caught:
        from_text(slider(**parts))
    assert caught.value.features == {feature: [culprit]}
    structure = from_text(slider(**parts), ignore=[feature]).structure
    assert structure.nu == 0 and len(structure.pairs) == (feature != "ellipsoid")


def test_what_cannot_change_the_physics_is_accepted():
    drawn = 'type="ellipsoid" condim="6" margin="1" contype="0" conaffinity="0"'
    assert len(from_text(slider(top=TENDON.format(""), geom=drawn)).structure.pairs) == 0


@pytest.mark.parametrize("seed", range(10))
def test_pairs_and_their_friction_are_mujocos_when_everything_overlaps(seed):
    rng, spec = np.random.default_rng(seed), mujoco.MjSpec()
    bodies = [spec.worldbody]
    for i in range(10):
        bodies.append(bodies[rng.integers(len(bodies))].add_body(name=f"b{i}", pos=rng.normal(size=3) / 100))
        if i == 0 or rng.random() < 0.7:
            bodies[-1].add_joint()
    for i, body in enumerate(bodies):
        contype, conaffinity, priority = rng.integers(4), rng.integers(4), rng.integers(2)
        options = {"friction": [rng.random(), 0, 0], "condim": rng.choice([1, 3]), "priority": priority}
        body.add_geom(name=f"g{i}", size=[1, 0, 0], contype=contype, conaffinity=conaffinity, **options)
    spec.add_exclude(bodyname1="b7", bodyname2="b2")
    spec.add_pair(geomname1="g1", geomname2="g0", friction=[0.123, 0.123, 0, 0, 0])
    model, expected = rigid.Model.from_mujoco(spec.compile()), contact_frictions(spec.compile())
    assert dict(zip(map(frozenset, model.structure.pairs), model.pair_friction(), strict=True)) == expected


def test_actuator_forces_are_mujocos_after_gains_are_set():
    servo = '<position name="a" joint="j" kp="5" kv="1" gear="-2" ctrlrange="-1 2" forcerange="-9 4"/>'
    model = from_text(slider(top=f"<actuator>{servo}</actuator>", joint='actuatorfrcrange="-12 7"')).set(kp={"a": 3})
    mj, gear = model.to_mujoco(), model.actuator_gear
    data = mujoco.MjData(mj)
    for q, v, ctrl in np.random.default_rng(0).normal(size=(30, 3)):
        data.qpos, data.qvel, data.ctrl = q, v, ctrl
        mujoco.mj_forward(mj, data)
        force = (
            model.actuator_kp * (np.clip(ctrl, *model.actuator_ctrlrange[0]) - gear * q) - model.actuator_kv * gear * v
        )
        assert_allclose(gear * np.clip(force, *model.actuator_forcerange[0]), data.qfrc_actuator)


def test_set_values_reach_mujoco(tmp_path):
    (tmp_path / "box.xml").write_text(BOX)
    inertia = np.array([[2, 0.1, 0], [0.1, 3, 0.2], [0, 0.2, 4]])
    model = rigid.Model.from_mjcf(tmp_path / "box.xml")
    assert_allclose(model.set(mass={"box": 8}).get("inertia", "box"), model.get("inertia", "box") / 2)  # from 16 kg
    model = model.set(mass={"box": 2}, inertia={"box": inertia}, size={"box": 0.3}, friction={("box", "floor"): 0.1})
    mj = model.to_mujoco()
    mass = mujoco_terms(mj, *random_state(mj))["mass"]
    assert_allclose(mass, np.block([[2 * np.eye(3), np.zeros((3, 3))], [np.zeros((3, 3)), inertia]]), atol=1e-12)
    assert contact_frictions(mj) == {frozenset((0, 1)): 0.1} and model.get("friction", ("floor", "box")) == 0.1
    assert_allclose(mj.geom_size[1], 0.3)


def test_set_takes_traced_values():
    def read_back(x):
        model = from_text(BOX).set(friction={"box": x}, dry_friction={"box": 2 * x}, size={"box": [x, 1, 3 * x]})
        assert model.structure.has_friction.all()
        return model.pair_friction()[0], model.dof_frictionloss[5], model.get("size", "box").sum()

    assert_allclose(jax.jit(jax.jacrev(read_back))(0.4), [1, 2, 4])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"mass": {"lid": 1}}, "no body named 'lid'; it has world, box"),
        ({"friction": {"lid": 1}}, "it has floor, box"),
        ({"weight": {"box": 1}}, "there are mass, inertia"),
        ({"mass": {"box": -1}}, "mass of 'box' must be positive"),
        ({"size": {"box": [1, 2]}}, r"must have shape \(3,\)"),
        ({"inertia": {"box": [1, 1, -1]}}, "no negative moment"),
        ({"friction": {("box", "box"): 1}}, "cannot collide"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        from_text(BOX).set(**values)


def test_a_subclass_is_a_pytree_and_two_loads_share_their_structure():
    class Scene(rigid.Model):
        pass

    scene = Scene.from_mujoco(mujoco.MjModel.from_xml_string(BOX)).set(gravity=[0, 0, -1])
    assert type(jax.tree.map(np.copy, scene)) is Scene
    assert len({scene.structure, from_text(BOX).structure, pickle.loads(pickle.dumps(scene.structure))}) == 1
    assert scene.structure != scene.set(dry_friction={"box": 1}).structure
