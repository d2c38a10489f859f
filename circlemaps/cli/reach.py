"""Print the intervals of time in which a neuron can spike, one to a line.

circlemaps reach leaky --param a=1.5 --epsilon 0.02 --margin 0.33:0.34
circlemaps reach "0.03*dV/dt = -V + I(t)" --input I=stimulus.csv --out reach.png
"""

import argparse
import math
from typing import Any

import circlemaps as cm
from circlemaps.cli._files import add_files, read_inputs
from circlemaps.cli._options import add_json, add_model, assignments, number, read_map
from circlemaps.cli._output import check_outputs, new_figure, report, save_picture
from circlemaps.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add(
        "--window",
        metavar="FROM:TO",
        help="runs start at FROM, from any voltage (default: one period in the long run, or as "
        "long as the inputs last)",
    )
    add("--epsilon", default="0", metavar="T", help="how far each spike may be moved (default: 0)")
    add(
        "--margin", metavar="FROM:TO", help="also find the epsilon that makes these times reachable"
    )
    add("--prove", action="store_true", help="prove the margin, or without one a cover of the set")
    add("--certificate", metavar="FILE", help="prove, and save the proof for 'circlemaps verify'")
    add_files(parser)
    add("--out", metavar="PICTURE", help="draw the set")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    check_outputs(args.out, args.certificate, assignments(args.input, "--input").values())
    window, avoided = _pair(args.window, "--window"), _pair(args.margin, "--margin")
    phi = read_map(args, inputs=read_inputs(args))
    prove = args.prove or args.certificate is not None
    ends = window and [number(end, "An end of --window") for end in window]
    if window is None and phi.period is None:
        from circlemaps.dynamics.reach.images import known_times

        window = ends = known_times(phi)
        if ends[1] == math.inf:
            raise InputError("The drive has no period, so give --window FROM:TO.")
    found = cm.reachable_set(phi, window, args.epsilon, prove and not avoided)
    start, end = ends or (0.0, phi.period)
    fields: dict[str, Any] = {
        "intervals": list(found), "measure": found.measure, "window": ends, "period": found.period,
        "epsilon": number(args.epsilon, "--epsilon"),
    }  # fmt: skip
    lines = [
        f"# {len(found)} interval{'s' * (len(found) != 1)}, {found.measure / (end - start):.4%} of "
        f"the {'window' if ends else 'period'} from {start:.12g} to {end:.12g}"
    ]
    certificate = found.certificate
    if avoided:
        margin = cm.stability_margin(phi, avoided, window, prove)
        fields["margin"], certificate = margin if margin < math.inf else "inf", margin.certificate
        lines.append(f"# stability margin of {args.margin}: {'at least ' * prove}{margin:.10g}")
    if certificate is not None:
        fields["proved"] = str(certificate)
        lines.append(f"# proved: {certificate}")
        if args.certificate:
            certificate.save(args.certificate)
    if args.out:
        figure = new_figure(1.6)
        cm.plot.reachable_set(found, ax=figure.subplots()).set_xlim(start, end)
        save_picture(figure, args.out)
    report(args, "\n".join([*lines, *(f"{lo!r} {hi!r}" for lo, hi in found)]), fields)


def _pair(text: str | None, option: str) -> Any:
    if text is not None and text.count(":") != 1:
        raise InputError(f"{option} takes FROM:TO, such as 0:10, not {text!r}.")
    return text and tuple(text.split(":"))
