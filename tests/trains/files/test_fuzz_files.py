"""Whatever the file, the answer is a result or a `cm.Error`."""

import io
import random

import numpy as np
import pytest

import circlemaps as cm

pytestmark = pytest.mark.filterwarnings("ignore:.*is blank:UserWarning")

OURS = "# circlemaps spike trains format 1\n# trials: 3\n# spikes: 3\n# start: 0.0\n# stop: 9.0\n"
TEXTS = [
    "0.1 0.5 12.5\n0.25\n3 4 5\n",
    "Cell 3\n\nTrial;Time (ms)\n1;0,5\n1;1.000,5\n2;3\n",
    'sep=,\n"t","I","note"\ns,pA,\n0,1.5,ok\n1,-2,ok\n',
    "% drive\nI\n1.5\n-2\n1e3\n",
    "0\t1\n0.5\t2\n1\t3\n",
    f"{OURS}# seed: 1\n# dt: 0.01\n1.0 2.0\n\n3.0\n# end\n",
    f"{OURS}trial,time\n0,1.0\n0,2.0\n1,\n2,3.0\n",
]
DEBRIS = [
    *",;|\t \n\r\"'#%-+.e0123456789()[]\0\ufeff\u00a0−µ１²",
    *["nan", "inf", "1e308", "-1e308", "1e-320", "9" * 400, "trial", "time", "sep=", "\n\n"],
]
OPTIONS = {
    "delimiter": [",", ";", " ", "\t", "\\"],
    "decimal": [".", ","],
    "encoding": ["utf-16", "latin-1", "hex", "idna"],
    "columns": [0, 1, "time", (0, 1), ("trial", "time"), (1, 1), (0, 7), []],
    "time_unit": [1e-3, 1e300, 1e-300],
}
OF_TRAINS = {"layout": ["rows", "columns", "table"], "empty_trials": ["keep", "skip"], "sort": [1]}
OF_SIGNALS = {"blank_lines": ["skip"], "interpolation": ["linear"], "start": [1]}


def damaged_text(rng):
    text = rng.choice(TEXTS)
    for _ in range(rng.randrange(5)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*DEBRIS, ""]) + text[at + rng.choice([0, 0, 1, 3, 20]) :]
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")


def damaged_array(rng):
    shape = tuple(rng.choice([0, 1, 2, 2, 3]) for _ in range(rng.choice([0, 1, 1, 2, 2, 3])))
    kinds = ["f8", "f8", ">f4", "g", "i8", "u1", "?", "c16", "U3", "S2", "M8[s]"]
    names = rng.choice([None, None, None, ("trial", "time"), ("t",), ("about", "counts", "times")])
    fields = [(name, rng.choice(kinds), rng.choice([(), (), (2,)])) for name in names or ()]
    array = np.zeros(shape, fields or rng.choice(kinds))
    for name in names or [...]:
        part = array[name]
        part[...] = np.arange(part.size).reshape(part.shape).astype(part.dtype)
        if part.dtype.kind == "f" and part.size and rng.random() < 0.4:
            part.flat[rng.randrange(part.size)] = rng.choice([np.nan, np.inf, -3e38, 3e38])
    if names and "about" in names and rng.random() < 0.7:
        about = np.array(OURS.replace("/ ", "").splitlines())
        fields = [("about", about.dtype, 5), ("counts", "i8", 3), ("times", rng.choice(kinds), 3)]
        array = np.zeros((), fields)
        array["about"], array["counts"] = about, rng.choice([[2, 0, 1], [2**63 - 1] * 2 + [5]])
    np.save(file := io.BytesIO(), array)
    data = bytearray(file.getvalue())
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        data[rng.randrange(len(data))] = rng.choice(b"0129(),'\xff\x7f\0")
    return data[: rng.choice([None] * 9 + [rng.randrange(len(data))])]


def some(rng, options):
    return {name: rng.choice(values) for name, values in options.items() if rng.random() < 0.12}


@pytest.mark.slow
@pytest.mark.parametrize("make", [damaged_text, damaged_array])
def test_damaged_files(make, tmp_path):
    rng, path, results = random.Random(0), tmp_path / "file", 0
    for _ in range(1000):
        path.write_bytes(data := make(rng))
        for reader, options in [
            (cm.read_spike_trains, some(rng, OPTIONS | OF_TRAINS)),
            (cm.read_signal, some(rng, OPTIONS | OF_SIGNALS) | {"dt": rng.choice([None, 0.5])}),
        ]:
            try:
                found = reader(path, **options)
            except cm.Error:
                continue
            except Exception as error:
                error.add_note(f"{reader.__name__}({data!r}, {options})")
                raise
            results += 1
            is_signal = isinstance(found, cm.Signal)
            assert np.isfinite(found.values if is_signal else found.times).all(), data
            for times in [found.times] if is_signal else found:
                assert (times[1:] >= times[:-1]).all(), data
    assert results > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "unit", [" ", "1", "1,", '"', "(", "( ", "[", "/ ", "a ", "\r", "-", "1.2"]
)
def test_a_long_run_of_one_thing_does_not_stall_a_pattern(unit, tmp_path):
    """A pattern that backtracks quadratically would take many minutes here."""
    (path := tmp_path / "file").write_text(
        f"x{unit * 100_000}/x\n1{unit * 100_000}/x\n", newline=""
    )
    for reader in (cm.read_spike_trains, cm.read_signal):
        with pytest.raises(cm.InputError):
            reader(path)
