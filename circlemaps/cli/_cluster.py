"""The options of the commands that sweep: threads, a store, a cluster and the progress bar."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from circlemaps.errors import Error, InputError


def add_sweeping(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--workers", type=int, metavar="N", help="threads (default: all processors)")
    add("--store", metavar="DIRECTORY", help="keep finished tiles here, and resume from them")
    add("--scheduler", metavar="ADDRESS", help="compute on the Dask cluster at tcp://HOST:PORT")
    add("--quiet", action="store_true", help="show no progress bar")


@contextmanager
def sweeping(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The arguments of a sweep that those options stand for."""
    with _connected(args.scheduler) as client:
        progress = False if args.quiet else None
        yield {
            "workers": args.workers,
            "store": args.store,
            "executor": client,
            "progress": progress,
        }


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise Error("--scheduler needs Dask: install circlemaps with its extra, [dask].") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise Error(f"Cannot reach a Dask scheduler at {address}: {error}.") from None
    with client:
        if not client.nthreads():
            print("The cluster has no workers yet; waiting for one.", file=sys.stderr)
        yield client
