"""The command line.

Each module here whose name has no leading underscore is a command. Its docstring is its help,
`configure(parser)` adds its options, and `run(args)` does the work, raising `cm.Error` on failure.
A command reaches the library through the lazy `cm.` names, so that `--help` answers at once.
"""

import argparse
import importlib
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NoReturn

from circlemaps._version import __version__
from circlemaps.cli._options import count
from circlemaps.errors import Error, InputError, suggestion
from circlemaps.support.activity import no_activity_shown

_NO_ANSWER, _BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.register("type", int, count)  # so that every option of `type=int` takes 1e6

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 1 if there is no answer, 2 for bad input, 130 after Ctrl-C."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except Error as error:
        return _fail(str(error), _BAD_INPUT if isinstance(error, InputError) else _NO_ANSWER)
    except KeyboardInterrupt:
        return _fail("Interrupted.", _INTERRUPTED)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        return _fail(f"{error}.", _NO_ANSWER)
    except MemoryError:
        return _fail("Out of memory.", _NO_ANSWER)
    return 0


def _run(words: list[str]) -> None:
    parser = _Parser(
        prog="circlemaps",
        description="Spike maps, rotation numbers and Arnold tongues of driven neurons.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"circlemaps {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    names = [found.name for found in pkgutil.iter_modules(__path__) if found.name[0] != "_"]
    if words and words[0] in names:
        names = words[:1]
    elif words and not words[0].startswith("-"):
        hint = suggestion(words[0], names) or f" The commands are {', '.join(names)}."
        raise InputError(f"Unknown command {words[0]!r}.{hint}")
    for name in names:
        module = importlib.import_module(f"{__name__}.{name}")
        text = module.__doc__ or name
        command = commands.add_parser(
            name,
            help=text.splitlines()[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.configure(command)
        if command.get_default("quiet") is None:  # the commands that sweep have it already
            command.add_argument("--quiet", action="store_true", help="show no sign of progress")
        command.set_defaults(run=module.run)
    args = parser.parse_args(_with_negative_values(words))
    if "run" in args:
        with no_activity_shown() if args.quiet else nullcontext():
            args.run(args)
    else:
        parser.print_help()


def _with_negative_values(words: list[str]) -> list[str]:
    """`--reset -5e-3` as `--reset=-5e-3`, since argparse would take the value for an option."""
    joined: list[str] = []
    for word in words:
        is_negative = word[:1] == "-" and word[:2] != "--" and word not in ("-", "-h")
        if is_negative and joined and re.fullmatch("--[a-z0-9-]+", joined[-1]):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def _fail(message: str, code: int) -> int:
    print(f"circlemaps: {message}", file=sys.stderr)
    return code


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"circlemaps: warning: {message}", file=sys.stderr)
