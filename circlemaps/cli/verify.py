"""Check a certificate in ball arithmetic, and print the statement that it proves.

circlemaps verify locking.json
"""

import argparse

import circlemaps as cm
from circlemaps.cli._options import add_json
from circlemaps.cli._output import report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a certificate, as --certificate writes it")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    statement = cm.verify(args.file)
    fields = {"text": statement.text, "statement": statement.claim, "model": statement.model}
    report(args, f"Verified. {statement}", fields)
