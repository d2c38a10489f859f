"""Straight-line programs: a model's expressions, in a form that every arithmetic can run.

A node's *stage* says how often it changes. A routine computes only the nodes of its own stage, and
reads the rest from what earlier routines kept, so nothing is computed more often than it changes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import sympy as sp

from circlemaps.model.constant_balls import is_constant, sign
from circlemaps.model.constants import as_numbers
from circlemaps.model.functions import Expr


class Stage(IntEnum):
    CONSTANT = 0
    PARAMETER = 1
    SEGMENT = 2
    POINT = 3


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation. `value` is a constant's exact number, an input's name or a signal's index."""

    program: "Program"
    index: int
    op: str
    args: tuple["Node", ...]
    value: Any
    stage: Stage

    def equals(self, number: int) -> bool:
        return self.op == "constant" and bool(self.value == number)

    def __add__(self, other: Any) -> "Node":
        return self.program.apply("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return self.program.apply("sub", self, other)

    def __mul__(self, other: Any) -> "Node":
        return self.program.apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return self.program.apply("div", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return self.program.apply("sub", other, self)

    def __rtruediv__(self, other: Any) -> "Node":
        return self.program.apply("div", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Node":
        return self.program.apply("neg", self)

    def __abs__(self) -> "Node":
        return self.program.apply("abs", self)

    def __pow__(self, power: int) -> "Node":
        if power <= 1:
            return self if power else self.program.constant(1)
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half


def _is_negative(number: Expr) -> bool:
    return sign(number) == -1 if is_constant(number) else bool(number.evalf(30) < 0)


_FOLDS: Mapping[str, Callable[..., Expr]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "neg": lambda a: -a,
    "abs": lambda a: -a if _is_negative(a) else a,
    "step": lambda a: sp.Integer(int(not _is_negative(a))),
    "max": lambda a, b: a if _is_negative(b - a) else b,
    "min": lambda a, b: b if _is_negative(b - a) else a,
}


class Program:
    """Builds nodes, each distinct one once.

    Besides arithmetic and the usual functions, the operations are: `sin_turns(u)` and
    `cos_turns(u)` of 2πu; `step(u)`, 1 if u ≥ 0 and else 0; `select(flag, a, b)`; `vary(u)`, which
    is u but marks the variable of a series; `stretch`, `knot`, `level` and `incline` of a signal;
    `foreign`, a user's C function; and the constants `epsilon` and `infinity`.
    """

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def _node(self, op: str, args: tuple[Node, ...], value: Any, stage: Stage) -> Node:
        key = (op, *(arg.index for arg in args), value, stage)
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), op, args, value, stage)
        return self._nodes[key]

    def input(self, name: str, stage: Stage) -> Node:
        return self._node("input", (), name, stage)

    def constant(self, number: Any) -> Node:
        if isinstance(number, Node):
            return number
        exact = sp.Rational(repr(number)) if isinstance(number, float) else sp.S(number)
        exact = as_numbers(exact) if is_constant(exact) else exact  # folded terms may cancel
        return self._node("constant", (), exact, Stage.CONSTANT)

    @property
    def epsilon(self) -> Node:
        return self._node("epsilon", (), None, Stage.CONSTANT)

    @property
    def infinity(self) -> Node:
        return self._node("infinity", (), None, Stage.CONSTANT)

    def apply(self, op: str, *operands: Any, value: Any = None) -> Node:
        args = tuple(self.constant(operand) for operand in operands)
        if op in ("add", "mul"):
            args = tuple(sorted(args, key=lambda arg: (arg.op != "constant", arg.index)))
        simpler = self._simplified(op, *args)
        if simpler is not None:
            return simpler
        return self._node(op, args, value, max(Stage.PARAMETER, *(arg.stage for arg in args)))

    def _simplified(self, op: str, a: Node, *rest: Node) -> Node | None:
        b = rest[0] if rest else a
        if op in _FOLDS and a.op == b.op == "constant":
            return self.constant(_FOLDS[op](a.value, *(node.value for node in rest)))
        match op:
            case "add" if a.equals(0):
                return b
            case "sub" if b.equals(0):
                return a
            case "sub" if a.equals(0):
                return -b
            case "mul" if a.equals(0) or a.equals(1):
                return a if a.equals(0) else b
            case "mul" if a.equals(-1):
                return -b
            case "div" if b.op == "constant" and not b.equals(0):
                return self.apply("mul", a, 1 / b.value)
            case "neg" if a.op == "neg":
                return a.args[0]
            case "abs" if a.op in ("neg", "abs"):
                return abs(a.args[0])
            case "min" if a.op == "infinity":
                return b
            case "exp" if a.equals(0):
                return self.constant(1)
            case "select" if a.op == "constant" or rest[0] is rest[1]:
                return rest[1] if a.equals(0) else rest[0]
        return None

    def select(self, flag: Any, a: Any, b: Any) -> Node:
        return self.apply("select", flag, a, b)

    def step(self, u: Any) -> Node:
        return self.apply("step", u)

    def total(self, terms: Iterable[Any]) -> Node:
        """The sum, with the terms that change least added first so that their sum is kept."""
        nodes = sorted((self.constant(term) for term in terms), key=lambda node: node.stage)
        return sum(nodes, self.constant(0))


def ancestors(nodes: Iterable[Node]) -> list[Node]:
    """`nodes` and all that they depend on, in an order in which they can be computed."""
    found: set[Node] = set()
    pending = list(nodes)
    while pending:
        node = pending.pop()
        if node not in found:
            found.add(node)
            pending.extend(node.args)
    return sorted(found, key=lambda node: node.index)


@dataclass(eq=False)
class Routine:
    """A function from named inputs to named outputs."""

    stage: Stage
    inputs: Sequence[Node]
    outputs: Mapping[str, Node]
    steps: list[Node] = field(default_factory=list)
    reads: list[Node] = field(default_factory=list)
    keeps: list[Node] = field(default_factory=list)


def schedule(routines: Mapping[str, Routine]) -> dict[str, Routine]:
    """Fill in what each routine computes, reads and keeps.

    There is one routine of the parameter stage, and at most one of the segment stage.
    """
    wanted: set[Node] = set()
    for routine in sorted(routines.values(), key=lambda routine: -routine.stage):
        routine.keeps = sorted(
            (n for n in wanted if n.stage == routine.stage), key=lambda n: n.index
        )
        ends = [*routine.outputs.values(), *routine.keeps]
        routine.steps = [n for n in ancestors(ends) if n.stage == routine.stage and n.args]
        used = {*ends, *(arg for node in routine.steps for arg in node.args)}
        routine.reads = sorted((n for n in used if n.stage < routine.stage), key=lambda n: n.index)
        wanted.update(node for node in routine.reads if node.stage != Stage.CONSTANT)
    return dict(routines)
