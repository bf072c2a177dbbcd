import codecs
import gzip
import os
import re
import threading
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.io

from robodiff import qp
from robodiff.qp.files import refusals
from tests.qp.qps_samples import FIXED, FREE, INF, PLANT, assert_same, dense, details, edited

TRIANGLE = "QUADOBJ\n x x 2\n x y 1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="model.qps"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return qp.read(path)

    return read


def test_free_form(read):
    problem = read(FREE)
    assert_same(problem, PLANT)
    assert details(problem) == ("plant", ("x", "y"), ("mix", "cap", "need"), 7, False)
    solution = qp.solve(problem)
    assert solution.status == qp.Status.SOLVED
    assert problem.objective(np.asarray(solution.x)) == pytest.approx(7.75)


def test_fixed_form_with_spaces_in_names(read):
    problem = read(FIXED)
    assert_same(problem, PLANT)
    assert details(problem) == ("my plant", ("x 1", "x 2"), ("mix", "cap  1", "need 1"), 7, False)


SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "ctrl-z": lambda text: text + "\x1a",
    "blank lines and trailing spaces": lambda text: text.replace("\n", "  \n \n"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0", 40),
    "lower case": str.lower,
    "upper case": str.upper,
    "tabs between fields": lambda text: re.sub(r"(?<!cap) {2,}", "\t", text.replace("00000010", "")),
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1 comment": lambda text: ("* Mészáros\n" + text).encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("text", [FREE, FIXED], ids=["free", "fixed"])
@pytest.mark.parametrize("way", SAVED_AS)
def test_how_a_file_is_saved_changes_nothing(read, text, way):
    assert_same(read(SAVED_AS[way](text)), PLANT)


@pytest.mark.parametrize(
    "text",
    [
        FREE.replace("\n ", "\n").replace("rhs", "RHS"),
        re.sub(r"(?m)^(?!\*)", "  ", FREE),
        re.sub(" (rhs|rng|bnd)", "", FREE),
        edited("NAME plant\n", ""),
        edited("0.5", "5.0D-01"),
        edited(" x mix 1", " x mix 1 $ a remark"),
        FREE.replace("cap", "$cap"),
        FREE.replace("cap", "*cap").replace(" x", " *x"),
        re.sub(r"(?m)(?<!plant)(?<=.)$", " * a remark, 1", FREE),
        re.sub(r"(?m)(?<!plant)(?<=.)$", " *remark", FREE.replace("\n ", "\n").replace("rhs", "RHS")),
        re.sub(r"(?m)(?<!plant)(?<=.)$", "       * a remark, 1", FIXED.replace("00000010", "")),
        FIXED.replace("x 1 ", "x *1").replace("cap  1", "cap *1"),
        edited("ROWS", "OBJSENSE * the aim\n MIN * a cost\nROWS"),
        edited("QUADOBJ", "ENDATA\nQUADOBJ"),
        edited("QUADOBJ", "ENDATA\nNAME          the same plant\nQUADOBJ", FIXED),
        FREE.replace(" x", " 1").replace(" y", " 2").replace("bnd ", ""),
        edited(" MI bnd y", " MI y 0"),
        edited(" x y 1", " y x 1"),
        edited(TRIANGLE, "QMATRIX\n x x 2\n x y 1\n y x 1\n"),
        edited(TRIANGLE, "QSECTION cost\n x x 2\n y x 1\n"),
        edited(TRIANGLE, "QSECTION\n x x 2\n x y 1\n y x 1\n"),
        edited(" x mix 1\n", "").replace(" y need 3", " y need 3\n x mix 1"),
        edited(" L cap", " N other\n L cap")
        .replace(" y need 3", " y need 3 other 9")
        .replace("cost -7", "cost -7 other 1")
        .replace("cap 10", "cap 10 other 2"),
        edited("ROWS\n", "OBJNAME\n cost\nROWS\n N other\n").replace(" y need 3", " y need 3 other 9"),
        edited("ROWS", "OBJSENSE\n MIN\nROWS"),
    ],
    ids=lambda _: "",
)
def test_other_spellings(read, text):
    problem = read(text)
    assert_same(problem, PLANT)
    assert problem.constant == 7


@pytest.mark.parametrize("sense", ["OBJSENSE MAX", "OBJSENSE\n    MAXIMIZE", "objsense\nmax"])
def test_a_maximisation_is_stored_negated(read, sense):
    problem = read(edited("ROWS", f"{sense}\nROWS"))
    assert_same(problem, PLANT.replace(Q=-PLANT.Q, q=-PLANT.q))
    assert problem.maximize
    assert problem.objective(np.ones(2)) == read(FREE).objective(np.ones(2)) == 10.5


@pytest.mark.parametrize(
    ("kind", "width", "expected"),
    [
        *[("L", width, (3, 5)) for width in ("2", "-2")],
        *[("G", width, (5, 7)) for width in ("2", "-2D0")],
        ("E", "2", (5, 7)),
        ("E", "-2", (3, 5)),
        ("L", "0", (5, 5)),
        ("G", "1e20", (5, INF)),
        ("E", "-inf", (-INF, 5)),
    ],
)
def test_ranges(read, kind, width, expected):
    problem = read(f"ROWS\n {kind} r\nCOLUMNS\n x r 1\nRHS\n r 5\nRANGES\n r {width}\nENDATA")
    assert problem.A is None
    assert (problem.h_lower[0], problem.h[0]) == expected


def with_bounds(bounds):
    return "ROWS\n N c\nCOLUMNS\n x c 1\nBOUNDS\n" + "".join(f" {line}\n" for line in bounds) + "ENDATA"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([], (0, INF)),
        (["LO b x -1"], (-1, INF)),
        (["UP b x 0"], (0, 0)),
        (["FX b x -2"], (-2, -2)),
        (["FR b x"], (-INF, INF)),
        (["MI b x"], (-INF, INF)),
        (["UP b x 2", "MI b x"], (-INF, 2)),
        (["LO b x 1", "PL b x 0"], (1, INF)),
        (["UP b x -1", "LO b x -3"], (-3, -1)),
        (["LO b x 0", "UP b x -1"], (0, -1)),
        (["LO b x -1e30", "UP b x Infinity"], (-INF, INF)),
    ],
)
def test_bounds(read, bounds, expected):
    problem = read(with_bounds(bounds))
    assert (problem.lb[0], problem.ub[0]) == expected


def test_a_lone_negative_upper_bound_frees_the_lower_one(read):
    with pytest.warns(UserWarning, match="line 6: .*unbounded below"):
        problem = read(with_bounds(["UP b x -1"]))
    assert (problem.lb[0], problem.ub[0]) == (-INF, -1)


@pytest.mark.parametrize("name", ["MODEL.SIF", "model.sif.gz"])
@pytest.mark.parametrize("bound", ["UP b x 0", "MI b x"])
def test_sif_has_its_own_defaults(read, name, bound):
    with pytest.warns(UserWarning, match=r"line 6: in a \.sif file"):
        problem = read(with_bounds([bound]), name)
    assert (problem.lb[0], problem.ub[0]) == (-INF, 0)


@pytest.mark.parametrize(
    ("after", "line"), [("need 1.5", "other cap 9"), ("cap 10", "other need 1"), ("bnd x 3", "LO other x 1")]
)
def test_only_the_first_set_counts(read, after, line):
    with pytest.warns(UserWarning, match="several sets"):
        assert_same(read(edited(after, f"{after}\n {line}")), PLANT)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("NAME plant", "minimize x + y", 1, "expected an MPS section"),
        ("ROWS", "OBJSENSE\nROWS", 4, "has no value"),
        ("ROWS", "OBJSENSE UP\nROWS", 3, "MIN or MAX"),
        ("ROWS", "OBJNAME cap\nROWS", 3, "not a row of type N"),
        ("ROWS", "COLUMNS", 3, "ROWS must come before"),
        (" L cap", " X cap", 5, "N, E, L or G"),
        (" E mix", " E cap", 6, "declared twice"),
        (" x mix 1", " x mux 1", 10, "'mux' is not declared"),
        (" x mix 1", " x mix", 10, "pairs of a row and a number"),
        (" x mix 1", " x cap 1", 10, "given twice"),
        *[(" x mix 1", f" x mix {text}", 10, "not a number") for text in ("1,5", "1_0", "nan", "1.2.3", "0x1")],
        (" x mix 1", " x mix 1e999", 10, "must be finite"),
        (" x mix 1", " M1 'MARKER' 'INTORG'\n x mix 1", 10, "integer variables"),
        (" rhs cost -7", " rhs cap 1", 15, "two right-hand sides"),
        (" rhs cost -7", " rhs cost", 15, "no number"),
        ("RANGES", "RANGE", 16, "not a section"),
        ("RANGES", "RHS", 16, "repeats"),
        ("cap 4", "cap inf", 17, "infinite"),
        *[("UP bnd", f"{kind} bnd", 19, "integer .* not supported") for kind in ("BV", "LI", "UI", "SC")],
        ("UP bnd", "XX bnd", 19, "type must be"),
        ("bnd x 3", "bnd x", 19, "no number"),
        ("bnd x 3", "bnd z 3", 19, "'z' is not declared"),
        ("MI bnd y", "UP bnd x 4", 20, "two different UP"),
        ("QUADOBJ", "QCMATRIX cap", 21, "quadratic constraints"),
        ("QUADOBJ", "QSECTION cap", 21, "quadratic constraints"),
        ("QUADOBJ", "SOS", 21, "special ordered sets"),
        ("QUADOBJ", "QMATRIX", 23, "no equal mirror"),
        (" y y 4", " y x 1", 24, "mirrors an earlier"),
        ("ENDATA", "QMATRIX", 25, "repeats"),
        ("ENDATA", "ENDATA\nQUADOBJ", 26, "after ENDATA"),
        ("QUADOBJ", "ENDATA\nNAME second\nROWS", 23, "after ENDATA"),
        ("BOUNDS", "ENDATA\nQUADOBJ\nBOUNDS", 20, "after ENDATA"),
        (" x mix 1", " x mix * 1", 10, "pairs of a row and a number"),
    ],
)
def test_an_error_has_the_file_the_line_and_the_cause(read, old, new, line, cause):
    with pytest.raises(ValueError, match=rf"model\.qps, line {line}: .*{cause}"):
        read(edited(old, new))


def test_an_error_in_fixed_form_is_not_blamed_on_the_spaces(read):
    with pytest.raises(ValueError, match="line 19: column 'x 3' is not declared"):
        read(edited(" MI           x 2", " MI           x 3", FIXED))


def test_a_name_in_an_unknown_code_page_is_refused(read):
    with pytest.raises(ValueError, match=r"line 6: .*UTF-8"):
        read(FREE.replace("mix", "mélange").encode("latin-1"))


@pytest.mark.parametrize(
    "whole", [FREE.strip().encode(), FIXED.strip().encode(), gzip.compress(FREE.encode())], ids=len
)
def test_a_file_cut_anywhere_is_refused(read, whole):
    for length in range(len(whole)):
        with pytest.raises(ValueError, match=r"model\.qps, line \d+: "):
            read(whole[:length])


def test_a_wrong_checksum_is_refused(read):
    with pytest.raises(ValueError, match="damaged"):
        read(gzip.compress(FREE.encode(), compresslevel=0).replace(b"cap 4", b"cap 5"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_reads_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[FIXED], daemon=True).start()
    assert_same(qp.read(pipe), PLANT)


@pytest.mark.parametrize(
    ("name", "size"),
    [("ROWS", 4), ("COLUMNS", 2), ("ENTRIES", 6), ("LINES", 25), ("LINE_LENGTH", 19), ("BYTES", len(FREE))],
)
def test_limits(read, monkeypatch, name, size):
    monkeypatch.setattr(refusals, f"MOST_{name}", size)
    read(FREE)
    monkeypatch.setattr(refusals, f"MOST_{name}", size - 1)
    with pytest.raises(ValueError, match=rf"line \d+: there are more than {size - 1} "):
        read(FREE)


@pytest.mark.parametrize(("megabytes", "cause"), [(30, "characters in the line"), (100, "bytes")])
def test_a_huge_file_is_refused_in_little_memory(read, monkeypatch, megabytes, cause):
    monkeypatch.setattr(refusals, "MOST_BYTES", 50 * 2**20)
    content = gzip.compress(b"x" * 2**20) * megabytes
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


def test_a_named_problem_is_a_pytree_and_keeps_its_names():
    problem = qp.NamedProblem(np.eye(2), [1, 2], G=[1, 1], h=1, variable_names="ab", row_names=["sum"], constant=3)
    assert details(jax.jit(lambda problem: problem)(problem)) == details(problem.replace(q=[0, 0])) == details(problem)
    np.testing.assert_allclose(jax.grad(lambda problem: qp.solve(problem).x.sum())(problem).q, [-1, -1])
    assert problem.replace(G=np.eye(2), h=1).row_names == ("r0", "r1")
    for names, cause in (("a", "must hold 2 names"), ("aa", "more than once")):
        with pytest.raises(ValueError, match=cause):
            qp.NamedProblem(np.eye(2), [1, 2], variable_names=names)


def in_order(rows):
    return rows[np.lexsort(rows.round(6).T[::-1])]


@pytest.mark.filterwarnings("ignore:.*in a .sif file")
def test_public_files_match_their_twins_and_survive_writing(public_data, tmp_path):
    paths = sorted(public_data("qps").glob("*.SIF"))
    assert paths
    for path in paths:
        problem, twin = qp.read(path), scipy.io.loadmat(public_data("maros_meszaros") / f"{path.stem}.mat")
        lower, upper = (twin[key].ravel().astype(float) for key in "lu")
        lower[lower < -1e19], upper[upper > 1e19] = -INF, INF
        n = problem.q.size
        blocks = [(problem.A, problem.b, problem.b), (problem.G, problem.h_lower, problem.h)]
        rows = np.vstack([np.column_stack([dense(M), *sides]) for M, *sides in blocks if M is not None])
        twin_rows = np.column_stack([dense(twin["A"]), lower, upper])[:-n]
        np.testing.assert_array_equal(dense(problem.Q), dense(twin["P"]), path.name)
        pairs = (problem.q, twin["q"].ravel()), (problem.lb, lower[-n:]), (problem.ub, upper[-n:])
        # The twins have their rows in another order, and rounding errors from their conversion in their vectors.
        for ours, theirs in (*pairs, (in_order(rows), in_order(twin_rows))):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11, err_msg=path.name)
        assert problem.constant == pytest.approx(twin["r"].item(), rel=1e-12), path.name

        qp.write(tmp_path / "copy.qps", problem)
        copy = qp.read(tmp_path / "copy.qps")
        assert_same(copy, problem)
        assert details(copy) == details(problem)
