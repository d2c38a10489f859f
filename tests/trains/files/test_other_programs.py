"""Files as other programs write them give their data, or name the option that does."""

import argparse
import io
import re
import shlex
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import circlemaps as cm
from circlemaps.cli import _files

NAN = np.nan
TRAINS = [[0.1, 0.5, 0.9], [0.15, 0.55]]
EVENTS = [(0, 0.1), (1, 0.15), (0, 0.5), (1, 0.55), (0, 0.9)]
IDS, TIMES = map(np.array, zip(*EVENTS, strict=True))
PADDED = np.array([TRAINS[0], [*TRAINS[1], NAN]])
RASTER, RASTERED = [[0, 1, 0, 1], [0, 0, 0, 0], [1, 0, 1, 0]], [[0.1, 0.3], [], [0, 0.2]]
ATF = (
    'ATF\t1.0\n3\t{}\n"AcquisitionMode=Episodic Stimulation"\n"SweepStartTimesMS=0.000,5.000"\n'
    '"Signals="\t"IN 0"\n"Time (s)"\t{}\n'
)


def saved(save, *arrays, **options):
    save(file := io.BytesIO(), *arrays, **options)
    return file.getvalue()


def events(form, above=""):
    return above + "".join(form.format(i=i, t=t, n=i + 7) + "\n" for i, t in EVENTS)


def cell_array(trains):
    cells = np.empty(len(trains), object)
    cells[:] = [np.array(train, float) for train in trains]
    return cells


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def plain(found):
    if isinstance(found, cm.Signal):
        return [found.times.tolist(), found.values.tolist()]
    return [train.tolist() for train in found]


def by_command(path, flags, is_signal):
    _files.add_files(parser := argparse.ArgumentParser(), trains=True)
    args = parser.parse_args([*shlex.split(flags), "--input", f"I={path}"])
    return plain(_files.read_inputs(args)["I"] if is_signal else _files.read_trains(args, path))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0.1,0.5,0.9\n0.15,0.55,NaN\n", TRAINS),
        ("nan,nan,nan\n0.1,0.5,nan\n", [[], [0.1, 0.5]]),
        ("0,1;0,5;0,9\n0,15;0,55;NA\n", TRAINS),
        (saved(np.savetxt, PADDED), TRAINS),
        (saved(np.save, []), [[]]),
        (
            saved(
                np.save,
                np.array([(0, 1.5, [7, 8])], [("trial", int), ("t", float), ("shape", int, 2)]),
            ),
            [[1.5]],
        ),
        (events("{t} v1 {i}", "timestamps population node_ids\n"), TRAINS),
        (events("{n}\t{t:.3f}", "# NEST version: 3.6.0\nsender\ttime_ms\n"), TRAINS),
        (events("{n}\t{t:.3f}", "# NEST version: 3.0\n# sender\ttime_ms\n"), TRAINS),
        (events("{i} 4 {t}", "# trial unit time\n"), TRAINS),
        (events("{t},{i}", "# time trial\n"), TRAINS),
        (events("{t} {i}", "# columns: spike time (ms), neuron id\n"), TRAINS),
        ("# times in ms\n0.1 0.5 0.9\n0.15 0.55\n", TRAINS),
        ("########\n# cell 3\n########\n0.1\n0.5\n", [[0.1, 0.5]]),
        (",time\n0,0.1\n1,0.5\n", [[0.1, 0.5]]),
        (saved(np.savez, spikes=PADDED, dt=0.1, note="cell 3"), TRAINS),
        (saved(np.savez_compressed, t=TIMES, i=IDS), TRAINS),
        (saved(savemat, {"spikes": PADDED, "fs": 1e4}), TRAINS),
        (saved(savemat, {"spikes": TRAINS[0]}), TRAINS[:1]),
        (saved(savemat, {"spikes": cell_array([[0.5], [], [1, 2]])}), [[0.5], [], [1, 2]]),
        (saved(savemat, {"cell": {"spikes": cell_array(TRAINS), "name": "a"}}), TRAINS),
    ],
    ids=lambda x: repr(x)[:30],
)
def test_trains_that_need_no_option(path, content, expected):
    assert plain(cm.read_spike_trains(written(path, content))) == expected


@pytest.mark.parametrize(
    ("content", "dt"),
    [
        ("# I time\n1.5 0\n2.5 1\n4 2\n", None),
        ("# value, t [ms]\n1.5 0\n2.5 1\n4 2\n", None),
        (",0,1\n0,0.0,1.5\n1,1.0,2.5\n2,2.0,4.0\n", None),
        (ATF.format(2, '"Trace #1 (pA)"') + "0\t1.5\n1\t2.5\n2\t4\n", None),
        ('ATF\t1.0\n0\t2\n"Time (ms)"\t"IN 0"\n0\t1.5\n1\t2.5\n2\t4\n', None),
        ("label:soma.v( 0.5 )\n3\n0\t1.5\n1\t2.5\n2\t4\n", None),
        ("3\n0\t1.5\n1\t2.5\n2\t4\n", None),
        ("label:\n3\n1.5\n2.5\n4\n", 1),
        (struct.pack("<ii3d", 3, 4, 1.5, 2.5, 4), 1),
        (struct.pack(">ii3f", 3, 3, 1.5, 2.5, 4), 1),
        (saved(np.savez, I=[1.5, 2.5, 4], t=[0, 1, 2]), None),
        (saved(savemat, {"I": [1.5, 2.5, 4], "time": [0, 1, 2]}), None),
        (saved(savemat, {"I": [1.5, 2.5, 4], "dt": 1}), 1),
    ],
    ids=lambda x: repr(x)[:30],
)
def test_signals_that_need_no_option(path, content, dt):
    assert plain(cm.read_signal(written(path, content), dt)) == [[0, 1, 2], [1.5, 2.5, 4]]


FLAGS = {
    "layout='rows'": ({"layout": "rows"}, "--layout rows"),
    "layout='columns'": ({"layout": "columns"}, "--layout columns"),
    "layout='table'": ({"layout": "table"}, "--layout table"),
    "layout='labelled'": ({"layout": "labelled"}, "--layout labelled"),
    "layout='raster'": ({"layout": "raster"}, "--layout raster"),
    "dt=": ({"dt": 0.1}, "--input-dt 0.1"),
    "header=True": ({"header": True}, "--header yes"),
    "header=False": ({"header": False}, "--header no"),
    "comment='#'": ({"comment": "#"}, "--comment '#'"),
    "blank_lines='skip'": ({"blank_lines": "skip"}, "--blank-lines skip"),
    "empty_trials='skip'": ({"empty_trials": "skip"}, "--empty-trials skip"),
    "variable='b'": ({"variable": "b"}, "--variable b"),
    **{
        f"columns=({a}, {b})": ({"columns": (a, b)}, f"--columns {a},{b}")
        for a, b in [(0, 1), (1, 0), (0, 2), (1, 2), (2, 0)]
    },
}
PANDAS = "0,1,2\n0.1,0.5,0.9\n0.15,0.55,\n"
THREE = "0 3 4.5\n0 4 5.5\n1 3 6.5\n"
# The content, how to read it, the options that the refusal names, and what they give.
AMBIGUOUS = [
    (PANDAS, "trains", "header=True & layout='rows'", TRAINS),
    (PANDAS, "trains", "header=True & layout='columns'", [[0.1, 0.15], [0.5, 0.55], [0.9]]),
    (PANDAS, "trains", "header=False", [[0, 1, 2], *TRAINS]),
    (",0,1,2\n0,1.1,1.5,1.9\n1,1.15,1.55,\n", "trains", "layout='rows'",
     [[1.1, 1.5, 1.9], [1.15, 1.55]]),
    ("0\n1.5\n2.5\n", "trains", "header=True", [[1.5, 2.5]]),
    ("0\n1.5\n2.5\n", "samples", "header=True", [[0, 1], [1.5, 2.5]]),
    ("0\n1.5\n2.5\n", "samples", "header=False", [[0, 1, 2], [0, 1.5, 2.5]]),
    ("0,1\n0.0,1.5\n0.5,2.5\n", "signal", "header=True", [[0, 0.5], [1.5, 2.5]]),
    ("1.5\n########\n3.5\n", "samples", "comment='#'", [[0, 1], [1.5, 3.5]]),
    ("\n1.5\n3.5\n", "samples", "blank_lines='skip'", [[0, 1], [1.5, 3.5]]),
    ('""\n1.5\n3.5\n', "samples", "blank_lines='skip'", [[0, 1], [1.5, 3.5]]),
    ("Input current\n\n1.5\n3.5\n", "samples", "blank_lines='skip'", [[0, 1], [1.5, 3.5]]),
    ("7\t83.700\n21\t90.100\n", "trains", "layout='table' & empty_trials='skip'", [[83.7], [90.1]]),
    ("7\t83.700\n21\t90.100\n", "trains", "layout='rows'", [[7, 83.7], [21, 90.1]]),
    (events("{t}\t{i}.0", "# first_id = 0\n"), "trains", "columns=(1, 0)", TRAINS),
    (events("{t} {n}"), "trains", "columns=(1, 0)", TRAINS),
    (saved(np.save, np.c_[TIMES, IDS]), "trains", "columns=(1, 0)", TRAINS),
    ("100 1\n150 2\n500 1\n", "trains", "columns=(1, 0)", [[100, 500], [150]]),
    ("timestamps population node_ids\n1.5 v1 0\n2.5 v2 1\n", "trains", "columns=(2, 0)",
     [[1.5], [2.5]]),
    ("# trial unit time\n" + THREE, "trains", "columns=(0, 2)", [[4.5, 5.5], [6.5]]),
    ("# trial unit time\n" + THREE, "trains", "columns=(1, 2)", [[4.5, 6.5], [5.5]]),
    (THREE, "trains", "columns=(0, 2)", [[4.5, 5.5], [6.5]]),
    ("1 2.5 3.5\n2 4.5\n3 5.5 6\n", "trains", "layout='labelled'", [[2.5, 3.5], [4.5], [5.5, 6]]),
    ("0.1,0.15\n0.5,0.55\n0.9,nan\n", "trains", "layout='columns'", TRAINS),
    ("0.15,0.1\n0.55,0.5\n", "trains", "layout='columns'", [[0.15, 0.55], [0.1, 0.5]]),
    ("0 1 0 1\n0 0 0 0\n1 0 1 0\n", "trains", "layout='raster' & dt=", RASTERED),
    ("0101\n0000\n1010\n", "trains", "layout='raster' & dt=", RASTERED),
    ("spikes\n0\n1\n0\n1\n", "trains", "layout='raster' & dt=", RASTERED[:1]),
    (saved(np.save, np.array(RASTER, bool)), "trains", "layout='raster' & dt=", RASTERED),
    (saved(savemat, {"a": sparse.csc_array(RASTER)}), "trains", "layout='raster' & dt=", RASTERED),
    (saved(np.savez, *TRAINS), "trains", "layout='columns'", TRAINS),
    (saved(savemat, {"a1": [1, 2.5], "a2": 3}), "trains", "layout='columns'", [[1, 2.5], [3]]),
    (saved(np.savez, a=np.eye(2), b=PADDED), "trains", "variable='b'", TRAINS),
    (saved(np.savez, a=[5, 6], b=[1, 2]), "samples", "variable='b'", [[0, 1], [1, 2]]),
    (saved(np.savez, a=[5, 6], b=[1, 2]), "signal", "columns=(1, 0)", [[1, 2], [5, 6]]),
    ("# input current time\n1.5 0.1\n2.5 1.1\n", "signal", "columns=(1, 0)",
     [[0.1, 1.1], [1.5, 2.5]]),
    ("I,Zeit\n1.5,0.1\n2.5,1.1\n", "signal", "columns=(0, 1)", [[1.5, 2.5], [0.1, 1.1]]),
    ("2.5 0\n1.5 1\n", "signal", "columns=(1, 0)", [[0, 1], [2.5, 1.5]]),
]  # fmt: skip


@pytest.mark.parametrize(
    ("content", "kind", "named", "expected"), AMBIGUOUS, ids=lambda x: repr(x)[:24]
)
def test_each_option_that_a_refusal_names_gives_its_reading(path, content, kind, named, expected):
    written(path, content)
    read = cm.read_spike_trains if kind == "trains" else cm.read_signal
    options, flags = ({"dt": 1}, "--input-dt 1") if kind == "samples" else ({}, "")
    with pytest.raises(cm.InputError) as in_python:
        read(path, **options)
    with pytest.raises(cm.InputError) as in_a_command:
        by_command(path, flags, kind != "trains")
    for name in named.split(" & "):
        assert name in str(in_python.value)
        assert FLAGS[name][1].removesuffix(" 0.1") in str(in_a_command.value)
        options, flags = options | FLAGS[name][0], f"{flags} {FLAGS[name][1]}"
    assert plain(read(path, **options)) == expected
    assert by_command(path, flags, kind != "trains") == expected


@pytest.mark.parametrize(
    "cell",
    [
        "########",
        "###",
        "#NV",
        "#N/D",
        "#WERT!",
        "#¡VALOR!",
        "#ЗНАЧ!",
        "#NOM?",
        "#SAKNAS!",
        "Err:502",
    ],
)
@pytest.mark.parametrize(
    "form", ["1.5\n{}\n3.5\n", "0,1.5\n{},2.5\n2,3.5\n", "0\t1.5\n1\t{}\n2\t3.5\n"]
)
def test_a_spoiled_cell_is_no_comment(path, form, cell):
    written(path, form.format(cell))
    with pytest.raises(cm.InputError, match=r"[Ll]ine 2\b"):
        cm.read_signal(path, 1 if form.startswith("1.5") else None)
    with pytest.raises(cm.InputError, match=r"[Ll]ine 2\b"):
        cm.read_spike_trains(path, layout="rows")


@pytest.mark.parametrize(
    "text", ["########\n1.5\n", "I\n#NV\n1.5\n", "# I\n####\n1.5\n", "1.5\n####\n"]
)
def test_a_spoiled_first_or_last_sample(path, text):
    with pytest.raises(cm.InputError, match=r"[Ll]ine [12]\b"):
        cm.read_signal(written(path, text), 1)


def test_an_empty_cell_in_a_column_of_spikes_is_skipped_aloud(path):
    with pytest.warns(UserWarning, match="Line 2 .*empty_trials='skip'"):
        assert plain(cm.read_spike_trains(written(path, 'time\n""\n1.5\n'))) == [[1.5]]


def test_a_raster_has_a_window_and_bins_back_to_itself(path):
    cells = np.random.default_rng(0).random((5, 3000)) < 0.1
    trains = cm.read_spike_trains(written(path, saved(np.savetxt, cells, fmt="%d")), dt=1e-4)
    assert (trains.start, trains.stop) == (0, 0.3)
    np.testing.assert_array_equal(cm.psth(trains, 1e-4).counts, cells.sum(axis=0))
    with pytest.raises(cm.InputError, match="not a count"):
        cm.read_spike_trains(written(path, "0.1 0.5\n"), dt=1)


def test_sweeps_of_an_axon_file_are_chosen_by_name(path):
    written(path, ATF.format(3, '"Trace #1 (pA)"\t"Trace #2 (pA)"') + "0\t1\t2\n1\t3\t4\n")
    assert plain(cm.read_signal(path, columns=("Time", "Trace #2"))) == [[0, 1], [2, 4]]
    with pytest.raises(cm.InputError, match="columns="):
        cm.read_signal(path)


def test_matlab_files_in_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["padded"] = PADDED.T
        parts = [file.create_dataset(f"#refs#/{k}", data=[x]) for k, x in enumerate(TRAINS)]
        file.create_dataset("cells", data=[[part.ref for part in parts]], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("padded", "cells"):
        assert plain(cm.read_spike_trains(path, variable=name)) == TRAINS


def test_pickles_in_an_archive_are_not_loaded(path):
    written(path, saved(np.savez, a=cell_array(TRAINS), b=PADDED))
    assert plain(cm.read_spike_trains(path, variable="b")) == TRAINS
    with pytest.raises(cm.InputError, match="pickled"):
        cm.read_spike_trains(path, variable="a")


def test_a_vector_of_neuron_that_was_cut_short(path):
    with pytest.raises(cm.InputError, match="should have 4"):
        cm.read_signal(written(path, "label:v\n4\n0\t1.5\n1\t2.5\n"))


@pytest.mark.parametrize("suffix", ["txt", "csv", "tsv", "npy"])
@pytest.mark.parametrize("trains", [[[1.5], [], [2.5, 9.26678]], []])
def test_our_own_files_cut_short_anywhere(tmp_path, suffix, trains):
    given = cm.SpikeTrains(trains, stop=10.25)
    cm.write_spike_trains(given, path := Path(tmp_path, f"trains.{suffix}"))
    whole = path.read_bytes()
    for size in range(0, len(re.sub(b"end\n$", b"end", whole)), 7 if suffix == "npy" else 1):
        with pytest.raises(cm.InputError):
            cm.read_spike_trains(written(path, whole[:size]))
