import json
import re

import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from robodiff import viz
from robodiff.viz import mesh


def saved(replay, tmp_path):
    replay.save(tmp_path / "replay.html")
    page = (tmp_path / "replay.html").read_text("utf-8")
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])


def test_geoms_are_drawn_where_mujoco_has_them(model, data, tmp_path):
    data.qpos += np.random.default_rng(0).normal(size=model.nq)
    data.mocap_pos += 1
    mujoco.mj_forward(model, data)
    replay = viz.Replay(model)
    replay.add(data)
    content = saved(replay, tmp_path)
    visible = np.flatnonzero(model.geom_group < 3)
    for index, geom in zip(visible, content["scene"]["geoms"], strict=True):
        part, local = content["frames"][0]["poses"][geom["part"]], geom["pose"]
        outer, inner = (Rotation.from_quat(np.roll(pose[3:], -1)) for pose in (part, local))
        np.testing.assert_allclose(part[:3] + outer.apply(local[:3]), data.geom_xpos[index], atol=1e-4)
        np.testing.assert_allclose((outer * inner).as_matrix().ravel(), data.geom_xmat[index], atol=1e-4)


def test_meshes_are_shared_and_materials_give_colours(model, data, tmp_path):
    replay = viz.Replay(model)
    replay.add(data)
    scene = saved(replay, tmp_path)["scene"]
    assert sum(geom["shape"] == "mesh" for geom in scene["geoms"]) == 3
    assert len(scene["meshes"]) == 2
    assert [geom["rgba"] for geom in scene["geoms"] if geom["shape"] == "box"] == [[0, 0.6, 0, 1]]


def test_a_large_mesh_keeps_its_shape():
    x = np.linspace(-1, 1, 300)
    vertices, faces = mesh.simplify(*mesh.grid(np.outer(x, x), 1, 1))
    assert mesh.MAX_FACES / 4 < len(faces) <= mesh.MAX_FACES
    np.testing.assert_allclose(vertices[:, 2], vertices[:, 0] * vertices[:, 1], atol=1e-3)
    np.testing.assert_allclose(np.ptp(vertices, axis=0), 2, atol=0.1)


def test_frames_are_thinned(model, data, tmp_path):
    replay = viz.Replay(model)
    for data.time in np.arange(1000) / 1000:
        replay.add(data)
    assert 50 <= len(saved(replay, tmp_path)["frames"]) <= 60


def test_mistakes_are_explained(model, data, tmp_path):
    replay = viz.Replay(model)
    with pytest.raises(ValueError, match="empty"):
        replay.save(tmp_path / "replay.html")
    with pytest.raises(ValueError, match="mj_forward"):
        replay.add(mujoco.MjData(model))
    with pytest.raises(ValueError, match="bodies"):
        replay.add(mujoco.MjData(mujoco.MjModel.from_xml_string("<mujoco/>")))
    replay.add(data)
    data.time = -1
    with pytest.raises(ValueError, match="went back"):
        replay.add(data)
    data.time, data.xpos[1] = 1, np.nan
    with pytest.raises(ValueError, match="finite"):
        replay.add(data)
