"""C for a kernel's routines. Only numbers and names of our own making reach the source."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from circlemaps.engine.kernels import Kernel
from circlemaps.engine.program import Node, Routine, Stage
from circlemaps.engine.taylor_kernel import UNBOUNDED, Row, Series

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_HEADERS = {
    "closed": ("closed", "crossing"),
    "taylor": ("taylor", "crossing"),
    "explicit": ("explicit",),
}
_MOST_UNROLLED = 6  # full products; with more, unrolling costs seconds of compiling


def source(kernel: Kernel) -> str:
    lines = [
        '#include "job.h"',
        f"#define PARAMETERS {len(kernel.routines['prepare'].inputs)}",
        f"#define AUTONOMOUS {int(kernel.autonomous)}",
        *functions(kernel.routines),
        *(_series(kernel.series) if kernel.series else ()),
        *(f'#include "{name}.h"' for name in (*_HEADERS[kernel.kind], "orbit", "walk")),
    ]
    return "\n".join(lines) + "\n"


def functions(routines: Mapping[str, Routine]) -> Iterator[str]:
    """`struct kept`, and for each routine `struct NAME_result model_NAME(job, kept, inputs...)`.

    The routine of the parameter stage takes its inputs as one array.
    """
    kept = [f"n{node.index}" for routine in routines.values() for node in routine.keeps]
    yield f"struct kept {{ vec {', '.join(kept or ['unused'])}; }};"
    for name, routine in routines.items():
        is_first = routine.stage == Stage.PARAMETER
        inputs = [f"vec n{node.index}" for node in routine.inputs]
        arguments = ["const struct job *job", "struct kept *kept"]
        arguments += ["const vec *parameters"] if is_first else inputs
        result = f"struct {name}_result" if routine.outputs else "void"
        if routine.outputs:
            yield f"{result} {{ vec {', '.join(_fields(routine.outputs))}; }};"
        yield f"INLINE {result} model_{name}({', '.join(arguments)}) {{"
        if is_first:
            yield from (f"    {item} = parameters[{i}];" for i, item in enumerate(inputs))
        for node in [*routine.reads, *routine.steps]:
            is_kept = Stage.CONSTANT < node.stage < routine.stage
            yield f"    vec n{node.index} = {f'kept->n{node.index}' if is_kept else _value(node)};"
        yield from (f"    kept->n{node.index} = n{node.index};" for node in routine.keeps)
        if routine.outputs:
            values = ", ".join(f".{key} = n{node.index}" for key, node in routine.outputs.items())
            yield f"    return ({result}){{{values}}};"
        yield "}"


def _fields(names: Iterable[str]) -> list[str]:
    counts = Counter(re.sub(r"\d+\]", "", name) for name in names)
    return [f"{name}{count}]" if name.endswith("[") else name for name, count in counts.items()]


def _value(node: Node) -> str:
    args = [f"n{arg.index}" for arg in node.args]
    match node.op:
        case "constant":
            number = float(node.value.evalf(25))
            return f"all({number!r})" if math.isfinite(number) else "all(NAN)"
        case "epsilon" | "infinity":
            return f"all({node.op.upper()})"
        case "neg":
            return f"-{args[0]}"
        case "vary":
            return args[0]
        case "foreign":
            return f"v_foreign(job, {args[0]})"
        case op if op in _INFIX:
            return f" {_INFIX[op]} ".join(args)
    table = [] if node.value is None else [f"&job->tables[{int(node.value)}]"]
    return f"v_{node.op}({', '.join(table + args)})"


def _series(series: Series) -> Iterator[str]:
    rows = series.rows
    dense = sum(
        row.rule in ("mul", "div", "chain") and min(rows[arg].degree for arg in row.args) > 2
        for row in rows
    )
    yield f"#define UNROLL_SERIES {int(dense <= _MOST_UNROLLED and len(rows) <= 40)}"
    yield '#include "series.h"'
    yield f"#define ROWS {len(rows)}"
    yield f"#define VOLTAGE_ROW {series.voltage}"
    yield f"#define CHECKED {len(series.checked)}"
    moving = [arg for arg in rows[series.checked[2]].args if rows[arg].degree]  # in the gap
    yield f"#define FIXED_THRESHOLD {int(moving == [series.voltage])}"
    yield f"#define GUARDS {len(series.guards)}"
    lists = {
        "checked_rows": series.checked,
        "guard_rows": series.guards,
        "deflects": series.deflects,
    }
    for name, items in lists.items():
        if items:
            yield f"static const int {name}[] = {{{', '.join(str(int(item)) for item in items)}}};"
    yield "static void model_expand(series *restrict c, vec unit) {"
    yield "    EACH_ORDER(k) {"
    for i, row in enumerate(rows):
        if row.degree == UNBOUNDED:
            yield f"        c[{i}][k] = {_recurrence(series, i, row)};"
        elif row.degree:
            yield f"        c[{i}][k] = k <= {row.degree} ? {_recurrence(series, i, row)} : ZERO;"
        elif i in series.checked:
            yield f"        c[{i}][k] = ZERO;"
    yield "    }"
    yield "}"


def _recurrence(series: Series, index: int, row: Row) -> str:
    args = [f"c[{arg}], {series.rows[arg].degree}" for arg in row.args]
    terms = [f"term({arg}, k)" for arg in args]
    match row.rule:
        case "time":
            return "unit"
        case "voltage":
            return f"unit * (1.0 / k) * c[{series.checked[0]}][k - 1]"
        case "neg":
            return f"-{terms[0]}"
        case "mul":
            return f"product({args[0]}, {args[1]}, k)"
        case "div":
            return f"quotient({args[0]}, {args[1]}, c[{index}], k)"
        case "select":
            return f"v_select(c[{row.args[0]}][0], {terms[1]}, {terms[2]})"
        case "chain":
            return f"chain({args[0]}, {args[1]}, k)"
    return f" {_INFIX[row.rule]} ".join(terms)
