import codecs

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robodiff import estimation, rigid

SCENE = rigid.Model.from_mujoco(
    mujoco.MjModel.from_xml_string("""<mujoco><worldbody>
      <body><joint name="left_knee"/><geom size="1"/></body><body><joint name="hip" type="ball"/><geom size="1"/></body>
    </worldbody><actuator><motor name="knee" joint="left_knee"/></actuator></mujoco>""")
)
HEADER = "time,left_knee,hip.qw,hip.qx,hip.qy,hip.qz,ctrl.knee\n"
TEXT = HEADER + "0,0.5,1,0,0,0,1.5\n0.01,-0.25,0.6,0.8,0,0,2\n0.025,1e-3,-1,0,0,0,-3\n"


def read(tmp_path, content, **options):
    (tmp_path / "run.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return estimation.read_log(tmp_path / "run.csv", SCENE, **options)


def with_decimal_commas(text):
    return HEADER.replace(",", ";") + text.removeprefix(HEADER).replace(",", ";").replace(".", ",")


SAVED = {
    "plain": TEXT,
    "mark": codecs.BOM_UTF8 + TEXT.encode(),
    "utf-16": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "decimal commas": "sep=;\n" + with_decimal_commas(TEXT),
    "quoted commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in with_decimal_commas(TEXT).split()
    ),
    "header": TEXT.replace(HEADER, " Time (s) , Left Knee,HIP.QW,hip.qx,hip.qy,hip.qz , Ctrl.Knee\n"),
    "title": "Run 7, time, and notes: caf\xe9\n\n".encode("cp1252") + TEXT.encode(),
    "empty rows": TEXT.replace("\n", "\n,,,,,,\n\n"),
    "extra columns": "".join(f'"a, b",{line},x,\n' for line in TEXT.split()),
    "savetxt": "# " + TEXT.replace(",", "  ").replace("\n", "\r"),
    "minus sign": TEXT.replace("-0", "\u22120"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, content):
    time, qpos, controls = read(tmp_path, content)
    assert_array_equal(np.c_[time, controls], [[0, 1.5], [0.01, 2], [0.025, -3]])
    assert_allclose(qpos, [[0.5, 1, 0, 0, 0], [-0.25, 0.6, 0.8, 0, 0], [1e-3, -1, 0, 0, 0]])


def test_columns_can_be_mapped(tmp_path):
    renamed = TEXT.replace("time", "t").replace("left_knee", "q1").replace("hip", "imu")
    log = read(tmp_path, renamed, columns={"time": "t", "left_knee": "q1", "hip": "imu"})
    assert_array_equal(log.qpos, read(tmp_path, TEXT).qpos)
    with pytest.raises(ValueError, match="'elbow' cannot be mapped to a column; the model needs time, left_knee"):
        read(tmp_path, TEXT, columns={"elbow": "q1"})


@pytest.mark.parametrize(
    ("content", "message", "times"),
    [
        (TEXT.replace("-0.25", ""), "1 rows .* first on line 3", [0, 0.025]),
        (TEXT[:-9], "line 4: .* cut short", [0, 0.01]),
    ],
)
def test_an_incomplete_row_is_left_out_and_named(tmp_path, content, message, times):
    with pytest.warns(UserWarning, match=message):
        assert read(tmp_path, content).time.tolist() == times


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (HEADER, "two complete rows"),
        (TEXT.replace("time", "time (ms)"), "no header has the column 'time'"),
        (TEXT.replace("left_knee", "left_knee (deg)"), "there is no column 'left_knee'; the header has 'time'"),
        (TEXT.replace("hip.qz", "hip.qy"), "columns 5 and 6 are both 'hip.qy'"),
        (TEXT.replace(",2\n", ",\n"), "line 3, column 'ctrl.knee': the cell is empty"),
        (TEXT.replace("0.025", "0.005"), "line 4: time goes from 0.01 to 0.005"),
        (TEXT.replace("0.6,0.8", "0,0"), "line 3: the quaternion of 'hip' has length 0"),
        (TEXT.replace("-0.25", "1_0"), "line 3, column 'left_knee': '1_0' is not a plain number"),
        (TEXT.replace("-0.25", "-0,25"), "line 3 has 8 cells, but the header has 7; decimal commas"),
        (TEXT.replace(",2\n", ',"1,200"\n'), "line 2 has a number with a point and line 3 one with a comma"),
        (TEXT + TEXT, "line 5, column 'time'"),
        (b"PK\x03\x04...", "save it as a CSV file"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"run.csv: .*{message}"):
        read(tmp_path, content)
