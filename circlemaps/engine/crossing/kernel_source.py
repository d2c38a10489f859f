"""C for a kernel's routines. Only numbers and names of our own making reach the source."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from circlemaps.engine.crossing.breaks import CLOSE
from circlemaps.engine.crossing.closed_kernel import Waves
from circlemaps.engine.crossing.kernels import Kernel
from circlemaps.engine.crossing.taylor_kernel import UNBOUNDED, Series
from circlemaps.engine.expressions.program import Node, Routine, Stage

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_HEADERS = {
    "closed": ("closed", "stepper"),
    "taylor": ("taylor", "stepper"),
    "explicit": ("explicit",),
}
_MOST_UNROLLED = 6  # full products; with more, unrolling costs seconds of compiling


def source(kernel: Kernel) -> str:
    lines = [
        '#include "job.h"',
        f"#define PARAMETERS {len(kernel.routines['prepare'].inputs)}",
        f"#define AUTONOMOUS {int(kernel.autonomous)}",
        f"#define BREAKS {int('clearance' in kernel.routines)}",
        f"#define CLOSE {CLOSE}",
        *functions(kernel.routines),
        *(_series(kernel.series) if kernel.series else ()),
        *(f'#include "{name}.h"' for name in _HEADERS[kernel.kind]),
        *(_waves(kernel.waves) if kernel.waves else ["#define next_spikes search_spikes"]),
        '#include "orbit.h"',
        '#include "walk.h"',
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
        exponentials: dict[Node, Node] = {}
        for node in [*routine.reads, *routine.steps]:
            is_kept = Stage.CONSTANT < node.stage < routine.stage
            value = f"kept->n{node.index}" if is_kept else _value(node)
            if node.op == "exp" and not is_kept:
                u = node.args[0]
                if u.op == "neg" and u.args[0] in exponentials:  # as in a cosh
                    value = f"1 / n{exponentials[u.args[0]].index}"
                exponentials[u] = node
            yield f"    vec n{node.index} = {value};"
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


def _constants(name: str, items: Iterable[int]) -> str:
    return f"static const int {name}[] = {{{', '.join(str(int(item)) for item in items)}}};"


def _waves(waves: Waves) -> Iterator[str]:
    yield f"#define WAVES {len(waves.decays)}"
    yield f"#define DRIFTS {int(waves.drifts)}"
    yield _constants("decays", waves.decays)
    yield _constants("oscillates", waves.oscillates)
    yield '#include "shortcut.h"'


def _series(series: Series) -> Iterator[str]:
    rows = series.rows
    factors = {
        i: (row.args[1], i) if row.rule == "div" else row.args
        for i, row in enumerate(rows)
        if row.rule in ("mul", "div", "chain")
    }
    long = [i for i, pair in factors.items() if all(rows[j].degree == UNBOUNDED for j in pair)]
    yield f"#define UNROLL_SERIES {int(len(long) <= _MOST_UNROLLED and len(rows) <= 40)}"
    yield '#include "series.h"'
    yield f"#define CHECKED {len(series.checked)}"
    moving = [arg for arg in rows[series.checked[2]].args if rows[arg].degree]  # in the gap
    yield f"#define FIXED_THRESHOLD {int(moving == [series.voltage])}"
    yield f"#define GUARDS {len(series.guards)}"
    if series.deflects:
        yield _constants("deflects", series.deflects)
    # Only the rows that are looked at leave the function, so the rest need not be stored.
    shown = [*series.checked, *series.guards, series.voltage]
    yield "INLINE void model_expand(series *restrict shown, const vec *first, vec unit) {"
    yield f"    series c[{len(rows)}];"
    yield from (f"    c[{i}][0] = first[{i}];" for i in range(len(rows)))
    yield from (f"    shown[{i}][0] = first[{row}];" for i, row in enumerate(shown))
    yield "    EACH_ORDER(k) {"
    sums, steps = {}, []
    for i, (a, b) in factors.items():
        pair, weighted = f"c[{a}], c[{b}]", int(rows[i].rule == "chain")
        sums[i] = f"inner(c[{a}], {rows[a].degree}, c[{b}], {rows[b].degree}, k, {weighted})"
        if i in long:
            yield f"        struct sum s{i} = middle({pair}, k, {weighted});"
            steps.append(f"add_pair(&s{i}, {pair}, k, j, {weighted});")
            sums[i] = f"total(s{i}, {pair}, {weighted})"
    yield f"        EACH_PAIR(j, k) {{ {' '.join(steps)} }}"
    for i, row in enumerate(rows):
        if row.degree:
            value = _recurrence(series, i, sums.get(i))
            yield f"        c[{i}][k] = k <= {row.degree} ? {value} : ZERO;"
    for i, j in enumerate(shown):
        yield f"        shown[{i}][k] = term(c[{j}], {rows[j].degree}, k);"
    yield "    }"
    yield "}"


def _recurrence(series: Series, index: int, inner: str | None) -> str:
    row = series.rows[index]
    degrees = [series.rows[arg].degree for arg in row.args]
    args = [f"c[{arg}], {degree}" for arg, degree in zip(row.args, degrees, strict=True)]
    terms = [f"term({arg}, k)" for arg in args]
    match row.rule:
        case "time":
            return "unit"
        case "voltage":
            rate = series.checked[0]
            return f"unit * (1.0 / k) * term(c[{rate}], {series.rows[rate].degree}, k - 1)"
        case "neg":
            return f"-{terms[0]}"
        case "mul":
            return f"product({inner}, {args[0]}, {args[1]}, k)"
        case "div":
            return f"quotient({inner}, {args[0]}, {args[1]}, c[{index}], k)"
        case "select":
            return f"v_select(c[{row.args[0]}][0], {terms[1]}, {terms[2]})"
        case "chain":
            return f"chain({inner}, {args[0]}, {args[1]}, k)"
    if not all(degrees):  # the compiler may not drop a zero, because of its sign
        return terms[0] if degrees[0] else f"{_INFIX[row.rule]}{terms[1]}"
    return f" {_INFIX[row.rule]} ".join(terms)
