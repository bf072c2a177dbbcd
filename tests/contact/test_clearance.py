import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.clearance import in_mujoco
from robodiff import contact, qp
from tests.contact.scenes import FLOOR, free, scene

ARM = """<body name="upper" pos="0 0 .6"><joint type="ball"/><geom type="capsule" fromto="0 0 0 .3 0 0" size=".03"/>
  <body name="lower" pos=".3 0 0"><joint axis="0 1 0"/><joint type="slide" axis="1 0 0"/>
    <geom name="gem" type="mesh" mesh="gem" pos=".2 0 0"/>
    <geom name="can" type="cylinder" size=".04 .06" pos=".1 0 .1"/>
  </body></body>"""
ASSET = '<asset><mesh name="gem" vertex=".1 0 0  -.1 0 0  0 .07 0  0 -.06 .01  0 0 .08  .01 0 -.05"/></asset>'
BODIES = FLOOR + ARM + free("egg", 'type="ellipsoid" size=".05 .08 .1"', ".3 .3 .3")
BODIES += free("box", 'type="box" size=".1 .05 .07"', ".2 -.3 .4") + '<geom name="ball" size=".1" pos=".6 0 .3"/>'
WORLD = scene(BODIES, ASSET)
POSES = WORLD.qpos0 + 0.15 * np.random.default_rng(0).normal(size=(20, WORLD.structure.nq))


def test_it_agrees_with_mujoco_for_every_kind_of_geom():
    result = jax.device_get(jax.vmap(contact.clearance, (None, 0))(WORLD, POSES))
    model = WORLD.to_mujoco()
    model.opt.ccd_tolerance, model.opt.ccd_iterations, data = 1e-12, 500, mujoco.MjData(model)
    expected = np.array([in_mujoco(model, data, WORLD.structure.pairs, qpos)[0] for qpos in POSES])
    assert not result.status.any() and expected.min() < 0
    assert_allclose(result.distance, expected, atol=1e-6)
    assert_allclose(result.point_b - result.point_a, result.distance[..., None] * result.normal, atol=1e-12)


def test_slopes_in_qpos_match_finite_differences_and_have_derivatives_themselves():
    direction, pairs = (
        np.random.default_rng(1).normal(size=POSES.shape[1]),
        [("box", "gem"), ("floor", "can"), ("egg", "upper")],
    )

    def distances(step):
        return contact.clearance(WORLD, POSES[0] + step * direction, pairs).distance

    slopes = jax.jit(jax.jacrev(distances))
    assert_allclose(slopes(0.0), (distances(1e-6) - distances(-1e-6)) / 2e-6, atol=1e-7)
    assert_allclose(jax.jit(jax.jacfwd(slopes))(0.0), (slopes(1e-5) - slopes(-1e-5)) / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_every_result_is_differentiable_in_the_scene_too():
    def results(step):
        sizes = {"gem": 1 + step * np.array([1, 2, 3]), "can": 0.05 + step * np.ones(2), "ball": 0.1 - step}
        return contact.clearance(
            WORLD.set(size=sizes), POSES[1] + step, [("gem", "ball"), ("can", "box"), ("gem", "floor")]
        )[:4]

    change = jax.jit(jax.jacfwd(results))(0.0)
    for found, ahead, behind in zip(change, results(1e-6), results(-1e-6), strict=True):
        assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-5)


def test_smoothing_turns_the_normals_and_keeps_the_rest():
    exact, smooth = (
        contact.clearance(WORLD, POSES[2], [("gem", "box"), ("box", "ball")], kappa) for kappa in (0.0, 1e-3)
    )
    for a, b in zip(exact[:3], smooth[:3], strict=True):
        assert_allclose(a, b, atol=1e-12)
    assert 1e-3 < abs(exact.normal - smooth.normal).max() < 0.3 and not smooth.status.any()


def test_the_xarm_agrees_with_mujoco_in_distances_and_jacobians(public_data):
    robot = contact.Scene.from_mjcf(public_data("models") / "xarm7/xarm7.xml")
    model, qpos = robot.to_mujoco(), np.r_[0.3, 0.5, -0.4, 1.2, 0.2, 0.9, -0.3, np.linspace(0.1, 0.3, 6)]
    model.opt.ccd_tolerance = 1e-10
    distances, jacobian = in_mujoco(model, mujoco.MjData(model), robot.structure.pairs, qpos)
    assert_allclose(contact.clearance(robot, qpos).distance, distances, atol=1e-6)
    assert_allclose(
        jax.jit(jax.jacfwd(lambda qpos: contact.clearance(robot, qpos).distance))(qpos), jacobian, atol=1e-4
    )


def test_pairs_go_by_names_and_keep_their_order():
    geoms = WORLD.structure.geom_names
    by_body = contact.clearance(WORLD, POSES[0], [("ball", "lower")])
    by_index = contact.clearance(WORLD, POSES[0], [(geoms.index(name), geoms.index("ball")) for name in ("gem", "can")])
    assert_allclose(by_body.normal, -by_index.normal, atol=1e-12)
    assert_allclose(by_body.point_a, by_index.point_b, atol=1e-12)
    assert contact.clearance(WORLD, POSES[0], []).normal.shape == (0, 3)
    assert contact.clearance(WORLD, np.float32(POSES[0])).distance.dtype == np.float32


def test_a_nan_spoils_only_the_pairs_that_it_moves():
    result = contact.clearance(WORLD, np.r_[np.nan, POSES[0, 1:]], [("gem", "ball"), ("egg", "ball")])
    assert result.status.tolist() == [qp.Status.INVALID_DATA, qp.Status.SOLVED] and np.isnan(result.distance[0])


@pytest.mark.parametrize(
    ("pairs", "message"),
    [([("gem", "bal")], "named 'bal'; it has"), ([(0, 99)], "an index below 7"), (["gem", "ball"], "a list of pairs")],
)
def test_mistakes_are_named(pairs, message):
    with pytest.raises(ValueError, match=message):
        contact.clearance(WORLD, POSES[0], pairs)


def test_a_height_field_is_refused_by_name():
    hills = scene(
        '<geom name="hills" type="hfield" hfield="h"/>' + free("ball", 'size=".1"', "0 0 1"),
        '<asset><hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/></asset>',
    )
    with pytest.raises(ValueError, match="no distance between the hfield 'hills' and the sphere 'ball'"):
        contact.clearance(hills, hills.qpos0)
