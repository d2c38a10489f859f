"""The compiler and its cache, driven through stand-in `CC` scripts and real processes."""

import ctypes
import os
import shlex
import shutil
import stat
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from circlemaps.engine.native import compiler
from circlemaps.errors import CompilerWarning

REAL = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
pytestmark = pytest.mark.skipif(REAL is None, reason="needs a C compiler")

SOURCE = "int answer(void) { return 6 * 7; }"
PROGRAM = f"from circlemaps.engine.native.compiler import load; print(load({SOURCE!r}).answer())"


def forget():
    """Leave nothing that a new process would not have."""
    compiler._loaded.clear()
    compiler._warned.clear()
    compiler._identified.cache_clear()
    compiler._flags.cache_clear()


class Wrapper:
    """A `CC` that logs each attempt to compile `answer`, around the real compiler."""

    def __init__(self, path):
        self.path, self.log = path, path.with_suffix(".log")
        self.log.touch()
        self.rewrite("")

    def rewrite(self, prelude):
        self.path.write_text(
            f"#!/bin/sh\n{prelude}\n"
            'for word; do case "$word" in *.c) grep -q answer "$word" && '
            f'echo "$*" >> {shlex.quote(str(self.log))};; esac; done\n'
            f'exec {shlex.quote(REAL)} "$@"\n'
        )
        self.path.chmod(0o700)

    @property
    def builds(self):
        return self.log.read_text().splitlines()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    directory = tmp_path / "the cache"
    monkeypatch.setenv("CIRCLEMAPS_CACHE", str(directory))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setattr(compiler, "_warned", {})
    forget()
    return directory


@pytest.fixture(autouse=True)
def cc(tmp_path, monkeypatch):
    wrapper = Wrapper(tmp_path / "my cc")
    monkeypatch.setenv("CC", shlex.quote(str(wrapper.path)))
    return wrapper


def start():
    root = Path(compiler.__file__).parents[2]
    return subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE, cwd=root)


def test_a_source_is_compiled_once(cc, cache):
    library = compiler.load(SOURCE)
    assert library.answer() == 42
    assert compiler.load(SOURCE) is library
    assert start().communicate()[0] == b"42\n"
    assert len(cc.builds) == 1
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700
    assert {path.suffix for path in cache.iterdir()} <= {".so", ".lock"}


@pytest.mark.slow
def test_concurrent_processes_share_one_build(cc):
    processes = [start() for _ in range(4)]
    assert [process.communicate()[0] for process in processes] == [b"42\n"] * 4
    assert len(cc.builds) == 1


def test_concurrent_threads_share_one_library(cc):
    with ThreadPoolExecutor(4) as pool:
        libraries = list(pool.map(compiler.load, [SOURCE] * 4))
    assert all(library is libraries[0] for library in libraries)
    assert len(cc.builds) == 1


@pytest.mark.slow
def test_the_key_covers_source_headers_compiler_flags_and_cpu(cc, tmp_path, monkeypatch):
    headers = tmp_path / "the headers"
    headers.mkdir()
    monkeypatch.setattr(compiler, "_HEADERS", headers)
    source = '#include "n.h"\nint answer(void) { return N; }'
    for n in (1, 2):
        (headers / "n.h").write_text(f"#define N {n}\n")
        forget()
        assert compiler.load(source).answer() == n
    assert compiler.load(source.replace("N;", "-N;")).answer() == -2
    changes = [
        lambda: cc.rewrite("# another release"),
        lambda: monkeypatch.setenv("CC", os.environ["CC"] + " -DUNUSED"),
        lambda: monkeypatch.setattr(compiler, "_FLAG_CHOICES", (compiler._PORTABLE,)),
        lambda: monkeypatch.setattr(compiler, "_cpu", lambda: "another"),
    ]
    for count, change in enumerate(changes, 4):
        change()
        forget()
        assert compiler.load(source).answer() == 2
        assert len(cc.builds) == count


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.unlink(),
        lambda entry: entry.write_bytes(b""),
        lambda entry: os.truncate(entry, 1000),
        lambda entry: entry.write_bytes(entry.read_bytes().replace(b"answer", b"anzwer")),
        lambda entry: entry.chmod(0o666),
        lambda entry: shutil.rmtree(entry.parent),
    ],
    ids=["deleted", "emptied", "truncated", "corrupted", "shared", "directory deleted"],
)
def test_a_damaged_entry_is_rebuilt_and_harms_no_loaded_library(cc, cache, damage):
    library = compiler.load(SOURCE)
    damage(*cache.glob("*.so"))
    assert library.answer() == 42
    for _ in range(2):
        forget()
        assert compiler.load(SOURCE).answer() == 42
        assert len(cc.builds) == 2


def test_the_cache_may_vanish_during_a_build(cc, cache):
    cc.rewrite(f"rm -rf {shlex.quote(str(cache))}")
    assert compiler.load(SOURCE).answer() == 42


def test_a_cache_that_cannot_be_made_is_done_without(cache, monkeypatch):
    cache.touch()
    monkeypatch.setenv("CIRCLEMAPS_CACHE", str(cache / "below a file"))
    assert compiler.load(SOURCE).answer() == 42


@pytest.mark.parametrize("fault", ["group", "world", "owner"])
def test_a_cache_that_others_control_is_refused(cache, monkeypatch, fault):
    cache.mkdir()
    cache.chmod({"group": 0o770, "world": 0o707, "owner": 0o700}[fault])
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="CIRCLEMAPS_CACHE"):
        assert compiler.load(SOURCE).answer() == 42
    assert not list(cache.iterdir())


@pytest.mark.parametrize("flag", ["-march=native", "-mprefer-vector-width=512"])
def test_a_rejected_flag_is_dropped(cc, flag):
    cc.rewrite(f'case "$*" in *{flag}*) exit 1;; esac')
    assert compiler.load(SOURCE).answer() == 42
    (build,) = cc.builds
    assert flag not in build


def test_fast_math_stays_off_whatever_cc_says(monkeypatch):
    monkeypatch.setenv("CC", os.environ["CC"] + " -ffast-math")
    absorbed = compiler.load("double f(double x) { return (x + 1e20) - 1e20; }").f
    absorbed.restype = ctypes.c_double
    assert absorbed(ctypes.c_double(1)) == 0


def test_cc_may_be_an_unquoted_path_with_spaces(cc, monkeypatch):
    monkeypatch.setenv("CC", str(cc.path))
    assert compiler.load(SOURCE).answer() == 42


def test_a_broken_cc_on_the_path_gives_way_to_gcc(cc, tmp_path, monkeypatch):
    (tmp_path / "cc").symlink_to(shutil.which("false"))
    (tmp_path / "gcc").symlink_to(cc.path)
    monkeypatch.delenv("CC")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert compiler.load(SOURCE).answer() == 42
    assert len(cc.builds) == 1


@pytest.mark.parametrize("command", ["no-such-compiler", "false", "true", "'unclosed", ""])
def test_without_a_compiler_there_is_one_warning(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", command)
    if not command:
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.setitem(sys.modules, "ziglang", None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert compiler.load(SOURCE) is None
        assert compiler.load(SOURCE + "\n") is None
    assert [warning.category for warning in caught] == [CompilerWarning]
    assert "install gcc or clang" in str(caught[0].message)


@pytest.mark.parametrize(
    "source", ["int f(void) { return missing; }", "extern int missing; int f() { return missing; }"]
)
def test_a_faulty_source_is_reported_in_the_tools_own_words(source):
    with pytest.warns(CompilerWarning, match="missing"):
        assert compiler.load(source) is None
    assert compiler.load(SOURCE).answer() == 42
