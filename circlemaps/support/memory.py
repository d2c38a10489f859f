"""How much memory this process may take, so that too large a request is refused at once."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from circlemaps.errors import InputError

_ALWAYS_FITS = 2**24  # bytes: less than importing numpy takes, so not worth reading the limits for
_USABLE = 0.8  # of a limit, since callers count their large arrays and not their temporaries
_UNKNOWN = 2.0**40  # bytes to assume on a system that does not say
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, remedy: str = "") -> None:
    """Refuse at once what would need more bytes than this process may take.

    `what` is the subject of the message, such as "The orbit", and `remedy` a sentence to end it.
    """
    if size <= _ALWAYS_FITS:
        return
    limit, source = min(_limits())
    if size > _USABLE * limit:
        raise InputError(
            f"{what} is too large for memory: it needs {_gigabytes(size)}, and {source} "
            f"{_gigabytes(limit)}. {remedy}".rstrip()
        )


def usable_memory() -> float:
    """The most bytes that `require_memory` would allow now."""
    return max(_USABLE * min(_limits())[0], _ALWAYS_FITS)


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size < 1e18 else f"{min(size, 1e300) / 1e9:.1e} GB"


def _limits() -> Iterator[tuple[float, str]]:
    """Each limit in bytes, with the words that name it in a message."""
    try:
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine has"
    except (AttributeError, ValueError, OSError):
        yield _UNKNOWN, "the machine is taken to have"
    yield _cgroup_limit(), "this job or container is limited to"
    if sys.platform != "win32":
        import resource

        for kind, flag, field in (
            (resource.RLIMIT_AS, "-v", "VmSize"),
            (resource.RLIMIT_DATA, "-d", "VmData"),
        ):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield max(limit - _in_use(field), 0), f"`ulimit {flag}` leaves"


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _in_use(field: str) -> int:
    """The bytes that Linux already counts against a limit of the process. Elsewhere it is 0."""
    for line in _text(_PROCESS / "status").splitlines():
        if line.startswith(f"{field}:"):
            return 1024 * int(line.split()[1])
    return 0


def _cgroup_limit() -> float:
    """The least limit on the process's control group or on one above it, as Slurm or Docker sets.

    Version 2 of the interface names no controller in `/proc/self/cgroup`; version 1 names `memory`.
    """
    groups = {"": "/", "memory": "/"}
    for line in _text(_PROCESS / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        groups.update((name, group) for name in controllers.split(",") if name in groups)
    limits = [math.inf]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        texts = (_text(_CGROUPS / controller / level / name) for level in (own, *own.parents))
        limits += [int(text) for text in texts if text.strip().isdigit()]
    return min(limits)
