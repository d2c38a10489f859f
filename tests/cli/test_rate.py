import json

import pytest

from circlemaps.cli import main

WAVES = "dV/dt = -V + I - 0.4*square(pi*t) - 0.4*square(pi*t/sqrt(2))"


@pytest.mark.slow
def test_a_quasiperiodic_locking(capsys):
    assert not main(["rate", WAVES, "--param", "I=1.24", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["rate"] == pytest.approx(1 - 8**-0.5)
    assert found["locking"] == ["2", "-1"]


def test_silence(capsys):
    assert not main(["rate", WAVES, "--param", "I=0.5"])
    assert capsys.readouterr().out == "firing rate  0.0\n"
