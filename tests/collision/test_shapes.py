import codecs

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from robodiff import collision
from robodiff.collision import HalfSpace, Polytope
from tests.collision.helpers import CUBE

AXES = np.r_[np.eye(3), -np.eye(3)]
OBJ = "v 0 0 0\nv 2 0 0\nv 0 2 0\nv 0 0 2\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"


def counts(shape):
    return len(shape.vertices), len(shape.hull.edges), len(shape.normals)


@pytest.mark.parametrize("suffix", ["stl", "STL", "stl_ascii", "obj"])
def test_a_mesh_becomes_its_hull_with_coplanar_faces_merged(tmp_path, suffix):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    path = tmp_path / f"part.{suffix[:3]}"
    trimesh.creation.box([0.1, 0.2, 0.3], turn).subdivide().export(path, suffix.lower())
    assert counts(Polytope.from_mesh(path)) == (8, 12, 6)
    assert_allclose(np.sort(Polytope.from_mesh(path, scale=1000).offsets), [50, 50, 100, 100, 150, 150], rtol=1e-5)
    trimesh.creation.annulus(0.5, 1.0, 0.2, sections=12).export(path, suffix.lower())
    assert counts(Polytope.from_mesh(path)) == (24, 36, 14)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + OBJ.encode(),
        OBJ.encode("utf-16"),
        OBJ.replace(" ", "\t").replace("\n", "\r\n").encode(),
        OBJ.replace("v", "  v").replace("\n", " # caf\xe9\n").encode("latin-1"),
        ("mtllib gone.mtl\n" + OBJ.replace("f 1 4", "o second\nusemtl red\nf 1 4")).encode(),
        OBJ[: OBJ.index("f")].encode(),
    ],
    ids=["mark", "utf-16", "tabs", "indent", "parts", "no faces"],
)
def test_a_mesh_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "part.obj").write_bytes(content)
    assert_allclose(Polytope.from_mesh(tmp_path / "part.obj").centre, 0.5)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.obj", "", "empty"),
        ("a.stl", "not a mesh", "is not an STL file"),
        ("a.obj", OBJ.replace("v 2 0 0", "v 2,5 0 0"), "a.obj"),
        ("a.obj", OBJ.replace("v 2 0 0", "v nan 0 0"), "not three finite numbers"),
        ("a.obj", OBJ.replace("v 0 0 2", "v 1 1 0"), "flat"),
        ("a.dae", OBJ, "ends in .stl or .obj"),
    ],
)
def test_a_bad_mesh_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        Polytope.from_mesh(tmp_path / name)


@pytest.mark.parametrize(("size", "away"), [(1, 0), (1e-3, 0), (1e3, 0), (1e-3, 100)])
def test_half_spaces_may_be_redundant_unscaled_and_far_from_the_origin(size, away):
    A = np.r_[AXES * np.arange(1, 7)[:, None], [[1, 1, 1], [1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1]]]
    shape = Polytope.from_halfspaces(A, size * np.r_[np.arange(1, 7), 3, 1, 1, np.inf, 1e6] + A @ np.full(3, away))
    assert counts(shape) == (8, 12, 6)
    assert_allclose(abs(shape.vertices - away), size, rtol=1e-9)


def test_the_two_descriptions_of_random_polytopes_agree():
    for seed in range(20):
        shape = Polytope.from_vertices(np.random.default_rng(seed).normal(size=(12, 2 + seed % 2)))
        again = Polytope.from_halfspaces(shape.normals, shape.offsets)
        assert counts(again) == counts(shape)
        assert_allclose(again.centre, shape.centre, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polytope.from_halfspaces(AXES, [1, 1, 1, -2, 1, 1]), "is empty"),
        (lambda: Polytope.from_halfspaces(AXES[[0, 3]], [1, -2]), "is empty"),
        (lambda: Polytope.from_halfspaces([*AXES, [0, 0, 0]], [1] * 6 + [-1]), "is empty"),
        (lambda: Polytope.from_vertices([]), "is empty"),
        (lambda: Polytope.from_halfspaces(AXES[:5], np.ones(5)), "is unbounded"),
        (lambda: Polytope.from_halfspaces(AXES[:3], np.zeros(3)), "is unbounded"),
        (lambda: Polytope.from_halfspaces(AXES[[0, 1, 3, 4]], np.ones(4)), "is unbounded"),
        (lambda: Polytope.from_halfspaces(AXES, [np.inf] * 6), "is unbounded"),
        (lambda: Polytope.from_halfspaces(AXES, [1, 1, 1, -1, 1, 1]), "is flat"),
        (lambda: Polytope.from_halfspaces(AXES, np.zeros(6)), "is flat"),
        (lambda: Polytope.from_vertices(np.eye(3)), "is flat"),
        (lambda: Polytope.from_vertices([[0, 0], [1, 1], [2, 2]]), "is flat: its vertices lie on a line"),
        (lambda: Polytope.box([1, 0, 1]), "is flat"),
        (lambda: Polytope.box([1, -1, 1]), "size must be"),
        (lambda: Polytope.box(1.0), "size must have shape"),
        (lambda: Polytope.sphere(0), "radius must be positive"),
        (lambda: Polytope.from_vertices([[0, 0, np.nan]]), "vertices must be finite"),
        (lambda: Polytope.from_halfspaces(AXES, np.ones(5)), r"b must have shape \(6,\)"),
        (lambda: HalfSpace([0, 0, 0]), "length of the normal must be positive"),
        (lambda: collision.stack([CUBE, HalfSpace()]), "half-spaces cannot share a batch"),
        (lambda: collision.stack([CUBE, Polytope.box([1, 1])]), "two and in three dimensions"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
