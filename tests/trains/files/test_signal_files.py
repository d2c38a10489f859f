import itertools

import numpy as np
import pytest

import circlemaps as cm

TIMES, VALUES = [0, 0.5, 1.25], [1.5, -2, 0.125]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "drive.csv"
        if isinstance(content, np.ndarray):
            np.save(path := tmp_path / "drive.npy", content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        signal = cm.read_signal(path, **options)
        return signal.times.tolist(), signal.values.tolist()

    return read


@pytest.mark.parametrize("marks", [" .", "\t.", ",.", ";.", " ,", "\t,", ";,"])
def test_every_way_of_saving_gives_the_same_signal(read, marks):
    delimiter, decimal = marks
    ways = itertools.product(
        ["utf-8-sig", "utf-16", "cp1252"],
        ["\n", "\r\n", "\r"],
        [0, 1, 3],
        ["", delimiter],
        [None, 2],
    )
    for encoding, ending, above, trailing, dt in list(ways)[::5]:
        rows = [["TIME", "Current (µA)"], *zip(TIMES, VALUES, strict=True)]
        lines = [delimiter.join(map(str, row[bool(dt) :])).replace(".", decimal) for row in rows]
        lines = ["Stimulus 4, été", "", *(line + trailing for line in lines)][3 - above :]
        text = ending.join([*lines, "% the end", "", ""])
        assert read(text.encode(encoding), dt=dt) == ([0, 2, 4] if dt else TIMES, VALUES), text


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("value,time\n1.5,0\n-2,0.5\n0.125,1.25\n", {}),
        (",t,I\n0,0,1.5\n1,0.5,-2\n2,1.25,0.125\n", {}),
        ("time,V,I\ns,mV,pA\n0,9,1.5\n0.5,9,-2\n1.25,9,0.125\n", {"columns": ("time", "i")}),
        ("0 1.5\n\n500 -2\n1250 0.125\n", {"time_unit": 1e-3}),
        ("Time,Note,I\n0,ok,1.5\n0.5,,-2\n1.25,sweep 2,0.125\n", {}),
        ("t，I\n０，１．５\n0.5,-2\n1.25,0.125\n", {}),
        (np.array([TIMES, VALUES]), {}),
        (np.array([TIMES, VALUES]).T, {}),
        (np.array(list(zip(VALUES, TIMES, strict=True)), [("I", float), ("t", float)]), {}),
    ],
)
def test_time_and_value(read, content, options):
    assert read(content, **options) == (TIMES, VALUES)


def test_one_column_or_one_row_with_a_step(read):
    for content in ("1.5\n-2\n0.125\n", "1.5, -2, 0.125\n", np.array(VALUES), np.array([VALUES])):
        assert read(content, dt=100, start=100, time_unit=1e-3) == ([0.1, 0.2, 0.3], VALUES)
    assert read("0,5\n1,7\n", dt=1)[1] == [0.5, 1.7]
    assert read("0,5\n1,7\n") == ([0, 1], [5, 7])
    assert read("1\n\n2\n", dt=1, blank_lines="skip")[1] == [1, 2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("1\n2\n", {}, "dt="),
        ("0 1\n1 2\n", {"dt": 1}, "columns="),
        ("0 1 2\n1 2 3\n", {}, "columns="),
        ("1\n\n2\n", {"dt": 1}, "Line 2 .*blank_lines="),
        ("1,250\n2,500\n", {"dt": 1}, "decimal="),
        ("t,I\n0,1\n1,x\n", {}, "line 3"),
        ("0,x\n1,1.5\n2,2.5\n", {}, "line 1"),
        ("0 1\n1\n2 3\n", {}, "line 2"),
        ("0 1\n1 2 3\n2 3\n", {}, "Line 2"),
        ("0 1\n# note\n2 1\n2 3\n", {}, "line 4"),
        ("1\nNaN\n2\n", {"dt": 1}, "line 2"),
        ("NaN\n1\n2\n", {"dt": 1}, "line 1"),
        *((f"I\n{bad}\n1\n2\n", {"dt": 1}, "line 2") for bad in ("(2.5)", "<1", "-", "null", "٣")),
        ('I\n""\n1\n2\n', {"dt": 1}, "Line 2 .*blank_lines="),
        ("t,I\n0,low\n1,high\n", {"dt": 1}, "columns="),
        ("t,I,n\n0,1 pA,0\n1,2 pA,1\n", {}, "columns="),
        ("# nothing\n", {"dt": 1}, "no samples"),
        (np.array([1, np.inf]), {"dt": 1}, "Sample 1"),
        ("t,I\n0,1.5\n1,2\n", {"columns": ("t", "J")}, "'J'"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(cm.InputError, match=message):
        read(content, **options)
