"""Print the firing rate under any drive, and its locking to the drive's frequencies.

circlemaps rate "dV/dt = -V + 1.24 - 0.4*square(pi*t) - 0.4*square(pi*t/sqrt(2))"
"""

import argparse

import circlemaps as cm
from circlemaps.cli._files import add_files, read_inputs
from circlemaps.cli._options import add_json, add_model, read_map
from circlemaps.cli._output import report


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--t0", help="the time of the first spike")
    parser.add_argument("--max-spikes", type=int, metavar="N", help="the longest average")
    add_files(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    phi = read_map(args, inputs=read_inputs(args))
    rate = cm.firing_rate(phi, args.t0, max_spikes=args.max_spikes)
    lines = [f"firing rate  {rate!r}" + f" ± {rate.error:.1e}" * bool(rate.error)]
    fields = {"rate": float(rate), "error": rate.error, "periods": cm.drive_periods(phi)}
    locking: object = None
    if rate and fields["periods"]:
        try:
            locking = found = cm.quasiperiodic_locking(phi, args.t0, max_spikes=args.max_spikes)
            parts = zip(found or (), cm.drive_periods(phi), strict=False)
            said = " + ".join(f"({c})/{period:.9g}" for c, period in parts) or "none found"
        except cm.UndecidedError:
            locking = said = "undecided"
        lines.append(f"locking      {said}")
    report(args, "\n".join(lines), {**fields, "locking": locking})
