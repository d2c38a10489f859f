"""Print the rotation number: cycles of the drive per spike.

circlemaps rotation "dV/dt = -V + a + 2*sin(2*pi*t)" --param a=2
"""

import argparse

import circlemaps as cm
from circlemaps.cli._options import add_json, add_model, read_map
from circlemaps.cli._output import report


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--tol", default="1e-9", help="the widest bracket (default: 1e-9)")
    parser.add_argument("--max-spikes", type=int, metavar="N", help="the longest orbit to follow")
    parser.add_argument(
        "--interval", action="store_true", help="the rotation interval, for a map not monotone"
    )
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    phi = read_map(args)
    if args.interval:
        span = cm.rotation_interval(phi, args.tol, max_spikes=args.max_spikes)
        text = f"rotation interval  {'' if span.sharp else 'within '}[{span.lower}, {span.upper}]"
        report(args, text, {"lower": span.lower, "upper": span.upper, "sharp": span.sharp})
        return
    try:
        found = cm.rotation_number(phi, args.tol, max_spikes=args.max_spikes)
    except cm.NotMonotoneError:
        raise cm.NotMonotoneError(
            "The map is not monotone on its range, so its orbits need not share a rotation "
            "number. Use --interval."
        ) from None
    fields = {"value": found.value, "lower": found.lower, "upper": found.upper}
    report(args, _summary(found), {**fields, "locking": found.locking})


def _summary(found: "cm.RotationNumber") -> str:
    if found.lower == found.upper:
        lines = [f"rotation number  {found.lower} = {found.value!r}"]
    else:
        lines = [
            f"rotation number  {found.value!r} ± {float(found.upper - found.lower) / 2:.1e}",
            f"between          {found.lower} and {found.upper}",
        ]
    locking = f"{found.locking} (spikes:cycles)" if found.locking else "none found"
    return "\n".join([*lines, f"locking          {locking}"])
