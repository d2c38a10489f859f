import subprocess
import sys

import pytest

from circlemaps.errors import InputError
from circlemaps.support import memory


def test_more_than_any_machine_has_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"The orbit is too large for memory.*GB\. Ask for less\."):
        memory.require_memory(1e17, "The orbit", "Ask for less.")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "500000000"}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": "500000000", "memory.max": "max"}),
        ("4:cpu:/x\n3:memory:/job", {"memory/job/memory.limit_in_bytes": "500000000"}),
        ("3:memory:/hidden/by/docker", {"memory/memory.limit_in_bytes": "500000000"}),
    ],
)
def test_a_control_group_limits_those_below_it(tmp_path, monkeypatch, membership, files):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert 3e8 < memory.usable_memory() <= 5e8
    with pytest.raises(InputError, match=r"limited to 0\.5 GB"):
        memory.require_memory(6e8, "This")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("kind", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_what_is_allowed_under_ulimit_can_be_allocated(kind, flag):
    script = f"""
import mmap, resource
from circlemaps.support.memory import require_memory, usable_memory
resource.setrlimit(resource.{kind}, (10**9, 10**9))
taken = mmap.mmap(-1, 6 * 10**8, mmap.MAP_PRIVATE)
mmap.mmap(-1, int(usable_memory()), mmap.MAP_PRIVATE).close()
require_memory(5e8, "The atlas")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "InputError: The atlas is too large" in run.stderr
    assert f"ulimit {flag}" in run.stderr
