"""The fast way through clean lines gives the results and the refusals of the careful way."""

import random

import numpy as np
import pytest

import circlemaps as cm
from circlemaps.trains.files import decoding, parsing

pytestmark = pytest.mark.filterwarnings("ignore:.*is blank:UserWarning")

DEBRIS = [
    *",;\t \n#-+.eEnNaA0",
    "nan",
    "-nan",
    "NA",
    "1e999",
    "1e-999",
    "\n\n",
    "\r\n",
    " \n",
    "\n,\n",
]


def outcome(read, path, options):
    try:
        found = read(path, **options)
    except cm.InputError as error:
        return str(error)
    parts = (found.times, found.values) if isinstance(found, cm.Signal) else found
    return [part.tolist() for part in parts]


@pytest.mark.parametrize("count", [200, pytest.param(3000, marks=pytest.mark.slow)])
def test_both_ways_agree(tmp_path, monkeypatch, count):
    rng, path, results = random.Random(0), tmp_path / "file", 0
    for _ in range(count):
        delimiter, decimal = rng.choice([",.", ";.", ";,", "\t.", "\t,", " .", "|."])
        form = rng.choice(["{!r}", "{:.3f}", "{:.6e}"])
        rows = [(k, form.format(k + rng.random()).replace(".", decimal)) for k in range(12)]
        text = rng.choice(["", f"trial{delimiter}time\n", f"# t{delimiter}I\n"])
        text += "".join(f"{k}{delimiter}{x}\n" for k, x in rows)
        for _ in range(rng.choice([0, 1, 1, 2])):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(DEBRIS) + text[at + rng.choice([0, 1, 9]) :]
        path.write_text(text, newline="")
        for read, options in [
            (cm.read_signal, {}),
            (cm.read_spike_trains, {"layout": rng.choice([None, "rows", "table"])}),
        ]:
            with monkeypatch.context() as patch:
                patch.setattr(decoding, "_BLOCK", rng.choice([1, 30, 1000]))
                fast = outcome(read, path, options)
            with monkeypatch.context() as patch:
                patch.setattr(parsing, "_clean", lambda *_: None)
                assert outcome(read, path, options) == fast, text
            results += isinstance(fast, list)
    assert results > count / 2


def test_a_fault_deep_in_a_clean_file_has_its_line(tmp_path):
    values = np.random.default_rng(0).random(20_000)
    lines = ["t,I", *(f"{k},{x}" for k, x in enumerate(values))]
    (path := tmp_path / "drive.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(cm.read_signal(path).values, values)
    lines[15_000] = "14999,1e999"
    path.write_text("\n".join(lines))
    with pytest.raises(cm.InputError, match="line 15001,"):
        cm.read_signal(path)
