"""Outside `maps/`, the source touches no private attribute of a map, and tests no map's class."""

import ast
from pathlib import Path

import pytest

import circlemaps as cm

ROOT = Path(cm.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}
OUTSIDE = {path: tree for path, tree in TREES.items() if ROOT / "maps" not in path.parents}
NAMES_OF_MAPS = {"phi", "_phi", "core", "_core", "map"}


def last_name(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def map_classes():
    classes = [x for tree in TREES.values() for x in ast.walk(tree) if isinstance(x, ast.ClassDef)]
    names, size = {"Map", "MapCore"}, 0
    while size < len(names):
        size = len(names)
        names |= {x.name for x in classes if names & set(map(last_name, x.bases))}
    return [x for x in classes if x.name in names]


def private_names(trees):
    """Those of the methods and attributes that this code defines."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    names = {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
    names |= {last_name(x) for x in nodes if isinstance(getattr(x, "ctx", None), ast.Store)}
    return {name for name in names if name and name.startswith("_")}


CLASSES = map_classes()
KINDS = {x.name for x in CLASSES} - {"CircleMap"}  # one may ask whether a thing is a map at all
ONLY_OF_MAPS = private_names(CLASSES) - private_names(OUTSIDE.values())


def is_breach(node):
    if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
        owner = last_name(node.value)
        is_own = owner in ("self", "cls") or isinstance(node.value, ast.Call)  # as super() is
        return owner in NAMES_OF_MAPS or (node.attr in ONLY_OF_MAPS and not is_own)
    if isinstance(node, ast.MatchClass):
        return last_name(node.cls) in KINDS
    if isinstance(node, ast.Call) and last_name(node.func) in ("isinstance", "issubclass"):
        return bool(KINDS & set(map(last_name, ast.walk(node.args[1]))))
    if isinstance(node, ast.Call) and last_name(node.func) == "type":
        return last_name(node.args[0]) in NAMES_OF_MAPS
    return False


def test_analyses_ask_only_the_interface():
    breaches = [
        f"{path.relative_to(ROOT)}:{node.lineno}: {ast.unparse(node)}"
        for path, tree in OUTSIDE.items()
        for node in ast.walk(tree)
        if is_breach(node)
    ]
    assert breaches == []


@pytest.mark.parametrize(
    "code",
    [
        "self.phi.core._engine",
        "other._takes_arrays",
        "isinstance(given, Model | SpikeMap)",
        "isinstance(x, (cm.FittedMap, int))",
        "isinstance(x.core, PythonCore)",
        "type(phi) is y",
        "match x:\n case ExplicitMap(): pass",
    ],
)
def test_a_breach_is_seen(code):
    assert any(map(is_breach, ast.walk(ast.parse(code))))
