"""Print the spike times that follow a spike at --t0, one to a line.

circlemaps spikes "dV/dt = -V + 2.5 + 2*sin(2*pi*t)" --count 3 --digits 40
"""

import argparse
import math
import sys

from circlemaps.cli._files import add_files, read_inputs
from circlemaps.cli._options import add_json, add_model, read_map
from circlemaps.cli._output import report
from circlemaps.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--t0", default="0", help="the time of the starting spike (default: 0)")
    parser.add_argument("--count", type=int, default=10, metavar="N", help="(default: 10)")
    parser.add_argument("--digits", type=int, metavar="N", help="significant digits, all right")
    add_files(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    import mpmath

    if args.count < 0:
        raise InputError(f"--count cannot be negative, but is {args.count}.")
    phi = read_map(args, inputs=read_inputs(args))
    orbit = phi.orbit(args.t0, args.count, digits=args.digits)[1:]
    times = orbit[orbit != math.inf].tolist()
    if args.digits is not None:
        times = [mpmath.nstr(t, args.digits, strip_zeros=False) for t in times]
    is_silent = len(times) < args.count
    report(args, "\n".join(map(str, times)), {"times": times, "silent": is_silent})
    if is_silent and not args.json:
        print(f"The neuron never fires{' again' if times else ''}.", file=sys.stderr)
