"""The `--scheduler` option."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from circlemaps.errors import Error, InputError


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="compute on the Dask cluster at tcp://HOST:PORT"
    )


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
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
