"""What release 1 stored about models with irrational constants, two of which it misread."""

import json
import math
import pickle
from pathlib import Path

import pytest

import circlemaps as cm

STORED = Path(__file__).parents[1] / "fixtures" / "constants-1"
FALSE = sorted(STORED.glob("false-*.json"))
TRUE = sorted(set(STORED.glob("*.json")) - set(FALSE))


@pytest.mark.parametrize("path", TRUE, ids=lambda path: path.stem)
def test_a_true_statement_still_verifies(path):
    assert cm.verify(path).claim == json.loads(path.read_bytes())["statement"]


@pytest.mark.parametrize("name", ["false-fractional-part", "false-power-of-power"])
def test_a_false_one_is_refused(name):
    with pytest.raises(cm.CertificateError, match=r"another value|refractory period"):
        cm.verify(STORED / f"{name}.json")


def test_a_pickled_misreading_is_read_again():
    f = pickle.loads((STORED / "false-fractional-part.pkl").read_bytes())
    assert [f(0), float(f.enclose(0))] == pytest.approx([math.sin(math.tanh(20))] * 2)
