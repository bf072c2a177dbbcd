import dataclasses
import pickle

import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import spatial

from robodiff import contact, rigid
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
        ("tendons", "t", {"top": TENDON.format('armature="1"')}),
        ("actuators", "j", {"top": '<actuator><muscle joint="j" lengthrange="1 2"/></actuator>'}),
        ("fluid", "g", {"top": '<option viscosity="1"/>', "geom": 'fluidshape="ellipsoid"'}),
        ("nonlinear_joints", "j", {"joint": 'stiffness="1 2"'}),
        (
            "shared_force_limits",
            "j",
            {"top": TENDON.format("") + '<actuator><motor tendon="t"/></actuator>', "joint": 'actuatorfrcrange="-1 1"'},
        ),
    ],
)
def test_rare_features_are_refused_by_name_unless_ignored(feature, culprit, parts):
    with pytest.raises(rigid.UnsupportedModelError, match=feature) as caught:
        from_text(slider(**parts))
    assert caught.value.features == {feature: [culprit]}
    assert from_text(slider(**parts), ignore=[feature]).structure.nv == 1


@pytest.mark.parametrize(
    ("feature", "parts"),
    [
        ("equality", {"top": '<equality><joint joint1="j" polycoef="1 0 0 0 0"/></equality>'}),
        ("tendons", {"top": TENDON.format('stiffness="100" springlength="1"')}),
        ("actuators", {"top": TENDON.format("") + '<actuator><position tendon="t" kp="100"/></actuator>'}),
        ("actuators", {"top": '<actuator><general joint="j" dyntype="filter" dynprm=".01" gainprm="100"/></actuator>'}),
        ("actuators", {"top": '<actuator><general joint="j" biastype="affine" biasprm="100"/></actuator>'}),
        ("fluid", {"top": '<option viscosity="1"/>'}),
        ("flags", {"top": '<option><flag gravity="disable"/></option>'}),
        ("margin", {"geom": 'margin=".01"'}),
        ("gravcomp", {"body": 'gravcomp="1"'}),
    ],
)
def test_a_feature_acts_unless_it_is_ignored(feature, parts):
    def heights(text, ignore=()):
        scene = contact.Scene.from_mujoco(
            mujoco.MjModel.from_xml_string(text.replace('"b"', '"b" pos="0 0 .11"')), ignore=ignore
        )
        simulator = contact.Simulator(scene)
        return [simulator.step(np.ones(scene.structure.nu)).qpos[0] for _ in range(40)]

    assert heights(slider(**parts), [feature]) == heights(slider()) != heights(slider(**parts))


@pytest.mark.parametrize("shape", ['type="ellipsoid"', 'type="hfield" hfield="h"'])
def test_a_shape_that_cannot_collide_has_no_effect(shape):
    field = '<asset><hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/></asset>'
    for more, ignore in (('contype="0" conaffinity="0"', ()), ("", ["ellipsoid", "hfield"])):
        text = slider(top=field).replace('type="plane" size="1 1 1"', f'{shape} size="1 1 1" {more}')
        scene = contact.Scene.from_mujoco(mujoco.MjModel.from_xml_string(text), ignore=ignore)
        assert contact.step(scene, scene.initial_state()).qvel[0] == pytest.approx(-9.81 * 0.002)


def test_ignoring_condim_leaves_sliding_friction():
    model = from_text(slider(geom='condim="6"'), ignore="condim")
    assert model.pair_spin_friction is None and model.pair_friction() == 1 and model.to_mujoco().geom_condim[1] == 6


def test_a_visual_named_like_its_body_leaves_the_name_to_the_geoms_that_collide():
    visual = '<geom name="box" size=".1" contype="0" conaffinity="0"/></body>'
    assert from_text(BOX.replace("</body>", visual)).set(friction={"box": 2}).pair_friction() == 2


def test_an_actuator_after_one_with_several_outputs_has_its_own_gear_and_control():
    body = '<body><joint name="ball" type="ball"/><geom size=".1"/></body></worldbody>'
    actuators = '<actuator><orientation joint="ball"/><motor joint="j" gear="50" ctrlrange="-2 2"/></actuator>'
    model = from_text(slider(top=actuators).replace("</worldbody>", body), ignore="actuators")
    assert model.actuator_gear == 50 and model.actuator_ctrlrange.tolist() == [[-2, 2]]
    changed = dataclasses.replace(model, actuator_gear=np.array([7.0])).to_mujoco()
    assert changed.actuator_gear[changed.actuator_outadr[1], 0] == 7


def sphere_mesh(folder, count, options=""):
    points = np.random.default_rng(0).normal(size=(count, 3)).astype(np.float32)
    (folder / "ball.msh").write_bytes(
        np.int32([count, 0, 0, 0]).tobytes() + (points / np.linalg.norm(points, axis=1)[:, None]).tobytes()
    )
    text = slider(top=f'<asset><mesh name="m" file="ball.msh" {options}/></asset>', geom='type="mesh" mesh="m"')
    (folder / "ball.xml").write_text(text)
    return rigid.Model.from_mjcf(folder / "ball.xml", hull_vertices=None).structure.geom_vertices[1]


def test_a_hull_obeys_maxhullvert_and_the_limit_of_the_loader(tmp_path):
    assert len(sphere_mesh(tmp_path, 500, 'maxhullvert="20"')) == 20
    vertices = sphere_mesh(tmp_path, 120_000)
    assert len(vertices) == 10_000 and spatial.ConvexHull(vertices).equations[:, 3].max() < -0.998


def test_a_structure_that_an_earlier_release_pickled_still_steps():
    scene = contact.Scene.from_mujoco(
        mujoco.MjModel.from_xml_string(slider(top='<actuator><motor joint="j"/></actuator>'))
    )
    old = object.__new__(rigid.Structure)
    required = [field.name for field in dataclasses.fields(old) if field.default is field.default_factory]
    vars(old).update({name: getattr(scene.structure, name) for name in required})
    loaded = dataclasses.replace(scene, structure=pickle.loads(pickle.dumps(old)))
    assert contact.Simulator(loaded).step([900.0]).qvel == contact.Simulator(scene).step([900.0]).qvel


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


def test_a_subclass_may_add_leaves_of_its_own():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Loaded(rigid.Model):
        payload: np.ndarray

    assert jax.tree.leaves(Loaded(**vars(from_text(BOX)), payload=np.full(1, 7.0)))[-1] == 7


def test_a_subclass_is_a_pytree_and_two_loads_share_their_structure():
    class Scene(rigid.Model):
        pass

    scene = Scene.from_mujoco(mujoco.MjModel.from_xml_string(BOX)).set(gravity=[0, 0, -1])
    assert type(jax.tree.map(np.copy, scene)) is Scene
    assert len({scene.structure, from_text(BOX).structure, pickle.loads(pickle.dumps(scene.structure))}) == 1
    assert scene.structure != scene.set(dry_friction={"box": 1}).structure
