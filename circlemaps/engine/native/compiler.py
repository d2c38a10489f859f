"""Generated C in, a loaded library out, by way of a private per-user cache.

A cache entry is a shared library followed by a checksum. Only verified copies are loaded, so
nothing that happens to the cache can harm a process, even one that is already using the entry.
"""

import ctypes
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import stat
import subprocess
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import filelock
import platformdirs

from circlemaps.errors import CompilerWarning
from circlemaps.support.activity import shows_activity

_HEADERS = Path(__file__).parent / "c"
_PORTABLE = (
    "-O2", "-std=gnu11", "-shared", "-fPIC",
    "-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast",
)  # fmt: skip
_FLAG_CHOICES = (
    (*_PORTABLE, "-march=native", "-mprefer-vector-width=512"),
    (*_PORTABLE, "-march=native"),
    _PORTABLE,
)
_TRIVIAL = "#include <math.h>\ndouble trivial(double x) { return exp(x); }\n"
_CPU_FIELDS = {
    "vendor_id", "cpu family", "model", "model name", "flags",  # x86
    "CPU implementer", "CPU part", "Features",  # Arm
}  # fmt: skip
_COMPILE_SECONDS = 300
_LOCK_SECONDS = 60
_QUOTED_LINES = 8

_loaded: dict[tuple[str, str], ctypes.CDLL | None] = {}
_warned: dict[str, object] = {}


class _Failure(Exception):
    """A library could not be built or loaded. The message says why."""


class _BrokenCompiler(_Failure):
    """The fault is the compiler's, whatever the source."""


@dataclass(frozen=True)
class _Compiler:
    command: tuple[str, ...]
    identity: str


def load(source: str) -> ctypes.CDLL | None:
    """The library compiled from `source`, which may include the headers in `c/`.

    Gives None, with a `CompilerWarning`, if no compiler works or if it rejects `source`.
    `CC` chooses the compiler, and `CIRCLEMAPS_CACHE` the cache's directory.
    """
    request = source, os.environ.get("CC", "").strip()
    if request in _loaded:
        return _loaded[request]
    return _loaded.setdefault(request, _load_or_warn(*request))


def _candidates() -> Iterator[str]:
    """The system's compilers, then the one that the extra `compiler` installs."""
    yield from ("cc", "gcc", "clang")
    package = importlib.util.find_spec("ziglang")
    if package is not None and package.origin is not None:
        yield shlex.join([str(Path(package.origin).with_name("zig")), "cc"])


def _load_or_warn(source: str, chosen: str) -> ctypes.CDLL | None:
    faults = []
    for command in [chosen] if chosen else _candidates():
        try:
            return _load_with(_identified(command), source)
        except _BrokenCompiler as fault:
            faults.append(str(fault))
        except _Failure as failure:
            warnings.warn(
                f"This model's C code could not be compiled and loaded, so circlemaps uses its "
                f"much slower numpy engine.\n{failure}",
                CompilerWarning,
                stacklevel=3,
            )
            return None
    _warn_once(
        "compiler",
        "No C compiler works, so circlemaps uses its much slower numpy engine. To get the speed "
        "back, install gcc or clang ('apt install build-essential', 'xcode-select --install'), "
        "or run 'pip install ziglang', or set CC to one that works.\n" + "\n".join(faults),
        CompilerWarning,
    )
    return None


def _warn_once(topic: str, message: str, category: type[Warning]) -> None:
    claim = object()
    if _warned.setdefault(topic, claim) is claim:  # atomic, so one thread wins
        warnings.warn(message, category, stacklevel=4)


def _load_with(compiler: _Compiler, source: str) -> ctypes.CDLL:
    directory = _cache_directory()
    if directory is None:
        return _opened(_built(compiler, source, None), None)
    entry = directory / f"{_key(compiler, source)}.so"
    image = _read(entry)
    if image is None:
        with _locked(entry):
            image = _read(entry)
            if image is None:
                image = _built(compiler, source, directory)
                _write(entry, image)
    return _opened(image, directory)


# The compiler


def _run(command: Sequence[str]) -> tuple[bool, str]:
    """Whether the command succeeded, and what it printed."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=_COMPILE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    return done.returncode == 0, done.stdout.decode(errors="replace")


@cache
def _identified(command: str) -> _Compiler:
    try:
        name, *options = [command] if shutil.which(command) else shlex.split(command)
    except ValueError as error:
        raise _BrokenCompiler(f"CC={command} cannot be read: {error}.") from None
    path = shutil.which(name)
    if path is None:
        raise _BrokenCompiler(f"{name} was not found.")
    words, file = (os.path.abspath(path), *options), os.stat(path)
    _, version = _run([*words, "--version"])
    return _Compiler(words, repr((os.path.realpath(path), file.st_size, file.st_mtime_ns, version)))


@shows_activity("compiling C code")
def _built(compiler: _Compiler, source: str, directory: Path | None) -> bytes:
    fault = ""
    for parent in _scratch_parents(directory):
        try:
            return _compiled(compiler, _flags(compiler, parent), source, parent)
        except OSError as error:
            fault = str(error)
    raise _BrokenCompiler(f"There is no directory to compile in: {fault}")


@cache
def _flags(compiler: _Compiler, parent: Path | None) -> tuple[str, ...]:
    """The best flags with which the compiler builds a trivial file."""
    fault = ""
    for flags in _FLAG_CHOICES:
        try:
            _compiled(compiler, flags, _TRIVIAL, parent)
        except _Failure as failure:
            fault = str(failure)
        else:
            return flags
    raise _BrokenCompiler(fault)


def _compiled(compiler: _Compiler, flags: Sequence[str], source: str, parent: Path | None) -> bytes:
    with _scratch(parent) as scratch:
        code, library = scratch / "model.c", scratch / "model.so"
        code.write_text(source, encoding="utf-8")
        files = ["-I", str(_HEADERS), str(code), "-o", str(library), "-lm"]
        succeeded, output = _run([*compiler.command, *flags, *files])
        if succeeded and library.exists() and (image := library.read_bytes()):
            return image
        code.stat()  # an OSError, if the true cause is that the directory was deleted
    lines = output.replace(f"{scratch}{os.sep}", "").splitlines()[:_QUOTED_LINES]
    raise _Failure("\n    ".join([f"{shlex.join(compiler.command)} built no library.", *lines]))


def _opened(image: bytes, directory: Path | None) -> ctypes.CDLL:
    fault = ""
    for parent in _scratch_parents(directory):
        try:
            with _scratch(parent) as scratch:
                # The loader takes two files of one name to be the same library.
                copy = scratch / f"circlemaps-{hashlib.sha256(image).hexdigest()[:16]}.so"
                copy.write_bytes(image)
                return ctypes.CDLL(str(copy))
        except OSError as error:
            fault = str(error)
    raise _Failure(fault)


def _scratch_parents(directory: Path | None) -> list[Path | None]:
    """The cache, then the system's temporary directory: either may be full, gone or noexec."""
    return [None] if directory is None else [directory, None]


@contextmanager
def _scratch(parent: Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory("", "circlemaps-", parent, ignore_cleanup_errors=True) as name:
        yield Path(name)


# The cache


def _cache_directory() -> Path | None:
    """The cache's directory, or None if there is none that only this user can write to."""
    chosen = os.environ.get("CIRCLEMAPS_CACHE") or platformdirs.user_cache_dir("circlemaps")
    try:
        directory = Path(os.path.realpath(os.path.expanduser(chosen)))
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = directory.stat()
    except OSError:
        return None
    if _is_private(status):
        return directory
    _warn_once(
        "cache",
        f"The cache {directory} belongs to another user or can be written to by others, so it is "
        f"not used, and every run compiles again. Make it yours with mode 700, or set "
        f"CIRCLEMAPS_CACHE to another directory.",
        UserWarning,
    )
    return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _key(compiler: _Compiler, source: str) -> str:
    # The compiler decides among the flag choices, so a hit need not ask it which it takes.
    files = sorted(_HEADERS.rglob("*.[ch]"))
    headers = [(str(file.relative_to(_HEADERS)), file.read_bytes()) for file in files]
    inputs = source, headers, compiler, _FLAG_CHOICES, _cpu()
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:40]


@cache
def _cpu() -> str:
    """What `-march=native` depends on. A cluster's machines may share one home directory."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo", errors="replace") as description:
        for line in description:
            if not line.strip():
                break
            if line.partition(":")[0].strip() in _CPU_FIELDS:
                lines.append(line)
    return repr((platform.system(), platform.machine(), lines or platform.node()))


def _checksum(entry: Path, image: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + image).digest()


def _read(entry: Path) -> bytes | None:
    try:
        with entry.open("rb") as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    size = hashlib.sha256().digest_size
    image, checksum = content[:-size], content[-size:]
    return image if checksum == _checksum(entry, image) else None


def _write(entry: Path, image: bytes) -> None:
    with suppress(OSError), _scratch(entry.parent) as scratch:
        draft = scratch / entry.name
        draft.touch(mode=0o600)
        draft.write_bytes(image + _checksum(entry, image))
        draft.replace(entry)


@contextmanager
def _locked(entry: Path) -> Iterator[None]:
    """The lock only saves duplicate work, so the work goes ahead if it cannot be had."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(entry.with_suffix(".lock"), _LOCK_SECONDS))
        yield
