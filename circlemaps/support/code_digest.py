"""A digest of a Python function's code, by which to tell that it has been edited."""

import hashlib
import inspect
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType


def code_digest(function: object) -> str:
    """It covers the functions of its own module that it names, but no comments and no data."""
    return hashlib.sha256(repr(list(_parts(function, set()))).encode()).hexdigest()


def _parts(given: object, seen: set[object]) -> Iterator[object]:
    while isinstance(given, partial):
        given = given.func
    function = getattr(given, "__func__", given)
    if not isinstance(function, FunctionType):
        function = inspect.getattr_static(given, "__call__", None)
    if not isinstance(function, FunctionType) or function in seen:
        return
    seen.add(function)
    named = [*inspect.getclosurevars(function).nonlocals.values()]
    for code in _codes(function.__code__):
        yield code.co_code, code.co_names
        # The order of a set changes from one process to the next.
        constants = [x for x in code.co_consts if not isinstance(x, CodeType)]
        yield [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in constants]
        named += [function.__globals__.get(name) for name in code.co_names]
    for other in named:
        if isinstance(other, FunctionType) and other.__module__ == function.__module__:
            yield from _parts(other, seen)


def _codes(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
