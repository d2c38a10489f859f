"""Public signatures say what they take and give: none has a bare `Any`."""

import ast
import inspect
import re
import textwrap

import circlemaps as cm
from circlemaps.maps.interface import MapCore

# Pickle calls these, and users do not.
PICKLING = {"__reduce__", "__reduce_ex__", "__getstate__", "__setstate__"}


def public_definitions():
    """Every public function and class, and the classes of ours that those inherit from."""
    named = [getattr(m, name) for m in (cm, cm.plot, cm.models) for name in m.__all__]
    for thing in [*named, MapCore]:
        for own in getattr(thing, "__mro__", [thing]):
            if getattr(own, "__module__", "").startswith("circlemaps."):
                yield own


def annotations(node):
    """The name and annotation of each public argument, result and field in a definition.

    They are read from the source, since at run time an alias such as `Mpf` is `Any` itself.
    """
    if isinstance(node, ast.ClassDef):
        for member in node.body:
            yield from ((f"{node.name}.{name}", hint) for name, hint in annotations(member))
    elif isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_"):
        yield node.target.id, node.annotation
    elif isinstance(node, ast.FunctionDef):
        is_special = node.name.endswith("__") and node.name not in PICKLING
        if is_special or not node.name.startswith("_"):
            yield f"{node.name}()", node.returns
            for argument in ast.walk(node.args):
                # `**style` goes on to matplotlib, which takes anything.
                if isinstance(argument, ast.arg) and argument.arg != "style":
                    yield f"{node.name}({argument.arg})", argument.annotation


def vague(source):
    """The places in a definition that are annotated with `Any`."""
    (node,) = ast.parse(textwrap.dedent(source)).body
    hints = ((name, ast.unparse(hint)) for name, hint in annotations(node) if hint)
    return [name for name, hint in hints if re.search(r"\bAny\b", hint)]


def test_any_is_found_wherever_it_stands():
    source = """
    class Result:
        value: Any
        _cache: Any
        def __call__(self, t: "list[Any]", *, digits: int, **more: Any) -> tuple[Any, ...]: ...
        def _helper(self, x: Any) -> Any: ...
    """
    assert vague(source) == [
        "Result.value", "Result.__call__()", "Result.__call__(t)", "Result.__call__(more)",
    ]  # fmt: skip


def test_no_public_signature_or_field_has_a_bare_any():
    definitions = set(public_definitions())
    assert {cm.Model, cm.spike_map, cm.plot.cobweb, cm.models.leaky} <= definitions
    assert sorted(name for own in definitions for name in vague(inspect.getsource(own))) == []
