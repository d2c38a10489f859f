"""Validated maps and flows, in Arb's balls. Everything that a proof trusts is here or in `model`.

Nothing here uses the engines of doubles. A float only ever chooses a step, an order or a point.
An undecided comparison of balls is false both ways, so every test is written as the claim that it
has to establish, and failure leads to `Indeterminate`.
"""
