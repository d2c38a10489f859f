import itertools
from pathlib import Path

import numpy as np
import pytest

import circlemaps as cm

TRAINS = [[0.1, 0.52, 12.5], [0.25], [-1.0, 3.0, 3.0, 1234.5]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trains.txt"
        if isinstance(content, np.ndarray):
            np.save(path := tmp_path / "trains.npy", content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [train.tolist() for train in cm.read_spike_trains(path, **options)]

    return read


@pytest.mark.parametrize("layout", ["rows", "table", "column"])
@pytest.mark.parametrize("marks", [" .", "\t.", ",.", ";.", " ,", "\t,", ";,"])
def test_every_way_of_saving_gives_the_same_trains(read, layout, marks):
    delimiter, decimal = marks
    expected = TRAINS[:1] if layout == "column" else TRAINS
    rows = {
        "rows": TRAINS,
        "table": [(k + 1, t) for k, train in enumerate(TRAINS) for t in train],
        "column": [[t] for t in TRAINS[0]],
    }[layout]
    header = {"rows": [], "table": [f"TRIAL{delimiter}Time (µs)"], "column": ["Spike time"]}[layout]
    ways = itertools.product(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman"],
        ["\n", "\r\n", "\r"],
        [[], ["Spike times of cell 3, at 21 °C", ""]],
        ["", delimiter * 2],
    )
    for encoding, ending, title, trailing in list(ways)[::5]:
        lines = [delimiter.join(str(x).replace(".", decimal) for x in row) for row in rows]
        lines = [line + trailing for line in [*header, *lines]]
        text = ending.join([*title, *lines[:2], "# a comment; 1, 2", *lines[2:]]) + ending
        assert read(text.encode(encoding)) == expected, text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1\n0.2\n0.3\n\n\n", [[0.1, 0.2, 0.3]]),
        ("0.1 0.2 # first\n0.3", [[0.1, 0.2], [0.3]]),
        ("0,05\n0,5\n", [[0.05, 0.5]]),
        ("12,5\n13,25\n", [[12.5, 13.25]]),
        ('"0,1","0,2","0,7"\n"0,3"\n', [[0.1, 0.2, 0.7], [0.3]]),
        ("10,20,30\n15,25\n", [[10, 20, 30], [15, 25]]),
        ("0.1, 0.2, 0.4\n0.3\n", [[0.1, 0.2, 0.4], [0.3]]),
        ("999,5;1.000,5\n2.000\n", [[999.5, 1000.5], [2000]]),
        ("time\n１．５\n2\n", [[1.5, 2]]),
        ("time,remark\n1.5,checked\n2,checked\n", [[1.5, 2]]),
        ("sep=|\n1.5|2|3\n", [[1.5, 2, 3]]),
        ("−1.5 1D0 2E+00\n", [[-1.5, 1, 2]]),
        ("time,trial\n0.5,10\n0.1,9\n0.7,10\n", [[0.1], [0.5, 0.7]]),
        ("trial,time\n0,5\n0,7\n1,6\n", [[5, 7], [6]]),
        ("trial,time\n0,\n1,0.5\n2\n", [[], [0.5], []]),
        (",trial,time\n0,0,0.5\n1,1,0.25\n", [[0.5], [0.25]]),
        ("Trial,Time\nb,0.5\na,0.1\nB,0.7\n", [[0.5, 0.7], [0.1]]),
        ("trial\ttime\n-\tms\n1\t0.5\n", [[0.5]]),
        ("# trial time\n0 0.5\n0 0.7\n", [[0.5, 0.7]]),
        ("2024-01-05 run\nTrial no;Spike time [s]\n1;0,5\n", [[0.5]]),
        ("Spike times by trial\ntrial time\n1 0.5\n2 0.1\n", [[0.5], [0.1]]),
    ],
)
def test_particular_files(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "option", "value", "expected"),
    [
        ("1.5 2\n\n3\n", "empty_trials", "keep", [[1.5, 2], [], [3]]),
        ("1.5,2\n,\n3,\n", "empty_trials", "skip", [[1.5, 2], [3]]),
        ("trial,time\n1,0.5\n3,0.7\n", "empty_trials", "keep", [[0.5], [], [0.7]]),
        ("0 0.5\n0 0.7\n1 1.2\n", "layout", "table", [[0.5, 0.7], [1.2]]),
        ("Versuch;Zeit\n1;0,5\n1;0,7\n", "layout", "table", [[0.5, 0.7]]),
        ("a,b,c\n0.1,0.2,0.3\n0.4,,0.6\n", "layout", "columns", [[0.1, 0.4], [0.2], [0.3, 0.6]]),
        ("10,25\n12,75\n", "decimal", ",", [[10.25, 12.75]]),
        ("10,25\n12,75\n", "delimiter", ",", [[10, 25], [12, 75]]),
        ("1,250\t2,500\t3,000\n", "decimal", ".", [[1250, 2500, 3000]]),
        ("999.5\n1,234.5\n", "delimiter", " ", [[999.5, 1234.5]]),
        ("cell,trial,time\n1,0,0.5\n2,0,0.7\n", "columns", ("Cell", "time"), [[0.5], [0.7]]),
        ("time,size\n0.5,3\n0.7,2\n", "columns", "time", [[0.5, 0.7]]),
        ("time,kind\n0.5,a\n0.7,b\n", "columns", "time", [[0.5, 0.7]]),
        ("trial\n1\n2\n", "columns", 0, [[1, 2]]),
        ("trial,time\n1,\n2,\n", "empty_trials", "keep", [[], []]),
        ("2.5 1 3\n", "sort", True, [[1, 2.5, 3]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_decides(read, text, option, value, expected):
    with pytest.raises(cm.InputError, match=f"{option}="):
        read(text)
    assert read(text, **{option: value}) == expected


def test_a_blank_last_line_is_skipped_aloud(read):
    with pytest.warns(UserWarning, match="Line 3 .*empty_trials"):
        assert read("1.5 2\n3\n\n") == [[1.5, 2], [3]]
    assert read("1.5 2\n3\n\n", empty_trials="keep") == [[1.5, 2], [3], []]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("0.1 0.2\n# note\n0.3 oops\n", 3),
        ("0.1 oops\n0.3 0.4\n", 1),
        ("oops 0.1 0.2\n0.3 0.4\n", 1),
        ("O.5\n0.7\n", 1),
        ("0.1\n#N/A\n0.3\n", 2),
        ("0.1 0.2\nnan 0.3\n", 2),
        ("0.1 1e999\n", 1),
        ("0.1 1_000\n", 1),
        ("0.1,,0.3\n", 1),
        ("0.1;0.2\n0.3;0,4\n", 2),
        ("0.1\r0.3\r0.2\r", 3),
        ("trial,time\n0,\n0,0.5\n", 2),
        ("trial,time\n0,oops\n0,0.5\n", 2),
        ("trial,time\n0,0.5\nx,0.6\n", 3),
        ("trial,time\n0,0.5\n,0.6\n", 3),
        ("trial,time\n0,0.5\n1,0,6\n", 3),
        ("trial,time\n0,0.5\n1,0.1\n0,0.4\n", 4),
    ],
)
def test_a_fault_is_reported_by_line(read, text, line):
    with pytest.raises(cm.InputError, match=rf"trains\.txt.*[Ll]ine {line}\b"):
        read(text)


@pytest.mark.parametrize(
    "content",
    [b"", b"words only\n", b"trial,time\n", b"PK\x03\x04", bytes(range(256)), b"\x93NUMPY"],
)
def test_what_is_no_file_of_trains_is_refused(read, content):
    with pytest.raises(cm.InputError, match="Cannot read"):
        read(content)


def test_missing_files_and_folders_are_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.txt", 3):
        with pytest.raises(cm.InputError):
            cm.read_spike_trains(path)


def test_arrays(read):
    assert read(np.array([1, 2, 3])) == read(np.array([[1], [2], [3]])) == [[1, 2, 3]]
    assert read(np.array([[0.5, 1, np.nan], [np.nan] * 3])) == [[0.5, 1], []]
    pairs = np.array([[0, 0.5], [0, 0.7], [1, 1.5]])
    named = np.array(list(map(tuple, pairs)), [("trial", int), ("time", float)])
    assert read(pairs, layout="table") == read(named) == [[0.5, 0.7], [1.5]]
    for array, message in [
        (pairs, "layout="),
        (np.array([[1, np.nan, 2]]), "Entry 1 of train 0"),
        (np.array([1, 3, 2]), "row 2"),
        (np.array([[1], [1, 2]], object), "pickled"),
        (np.zeros((2, 2, 2)), "dimensions"),
    ]:
        with pytest.raises(cm.InputError, match=message):
            read(array)


def test_times_convert_with_one_rounding(read):
    assert read("6700\n9900\n", time_unit=1e-6) == [[0.0067, 0.0099]]


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".tsv", ".npy", ".NPY"])
@pytest.mark.parametrize(
    "trains",
    [
        [[], [1 / 3, 0.5], [], [1e-300], [], []],
        [[1.0], [2.0]],
        [[0, 1], [1, 2]],
        [[]],
        [[], []],
        [],
    ],
)
def test_what_is_written_reads_back_whole(tmp_path, suffix, trains):
    given = cm.SpikeTrains(trains, start=-1, stop=7)
    cm.write_spike_trains(given, path := tmp_path / f"out{suffix}")
    assert cm.read_spike_trains(path) == given


@pytest.mark.parametrize("suffix", ["txt", "csv", "npy"])
def test_stored_files_of_format_1_open_whole(suffix):
    found = cm.read_spike_trains(Path(__file__).parents[2] / "fixtures" / f"trains-1.{suffix}")
    assert [train.tolist() for train in found] == [[], [-0.5, 1 / 3, 1 / 3], [], [1234.5], []]
    assert (found.start, found.stop, found.seed, found.dt) == (-1, 2000, 2**70 + 1, 0.005)


def test_our_own_file_notices_damage_and_newer_formats(tmp_path, read):
    cm.write_spike_trains([[1, 2], [], [3, 4]], path := tmp_path / "out.txt")
    text = path.read_text()
    assert read(text + "\n\n") == [[1, 2], [], [3, 4]]
    for damaged in (text[:-11], text.replace("\n\n", "\n"), text.replace("\n3.0", "\n\n3.0")):
        with pytest.raises(cm.InputError, match="cut short"):
            read(damaged)
    assert read(text.replace("format 1", "format 1 (cell 3)")) == [[1, 2], [], [3, 4]]
    with pytest.raises(cm.InputError, match="newer"):
        read(text.replace("format 1", "format 2"))


def test_neo_keeps_times_window_and_empty_trains():
    neo = pytest.importorskip("neo")
    trains = cm.SpikeTrains([[100.0, 250.0], []], stop=500)
    converted = cm.to_neo(trains, units="ms")
    assert cm.from_neo(converted, units="ms") == trains
    mixed = cm.from_neo([*converted, neo.SpikeTrain([0.75], units="s", t_stop=1)], align=False)
    assert (mixed.times.tolist(), mixed.stop) == ([0.1, 0.25, 0.75], 1)
    with pytest.raises(cm.InputError, match="unit of time"):
        cm.to_neo(trains, units="mV")
    with pytest.raises(cm.InputError, match="units"):
        cm.precision([converted[0], converted[0].rescale("s")], bin=1)
