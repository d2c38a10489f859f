"""Write docs/reference.md from the public names' docstrings. With --check, fail if it is stale."""

import dataclasses
import enum
import inspect
import sys
from pathlib import Path

import circlemaps as cm

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
INTRODUCTION = """\
# Reference

Every public name, after `import circlemaps as cm`. `help(cm.NAME)` has the arguments, the method
and what is guaranteed. The modules that define these names are private. `.ci/reference.py` writes
this page.
"""
# A name goes under the first heading that lists the start of its module.
TOPICS = {
    "Models": "model.",
    "The catalogue": "models",
    "Maps": "maps. support.interval_set",
    "Proofs": "proofs. dynamics.rotation.verdicts",
    "Reachable spike times": "dynamics.reach",
    "The dynamics of one map": "dynamics. support.locking support.behaviour",
    "Atlases and tongues": "families.",
    "Files": "trains.files",
    "Many variables": "systems.",
    "Frozen inputs": "reliability.frozen",
    "Pacemakers and fitted maps": "pacemakers.",
    "Noise and reliability": "reliability. trains.",
    "Pictures": "plot.",
    "Errors": "errors",
}


def public():
    """Each name as it is typed, its object, and its module."""
    found = [(name, getattr(cm, name)) for name in cm.__all__]
    found += [(f"plot.{name}", getattr(cm.plot, name)) for name in cm.plot.__all__]
    for name, thing in found:
        if not inspect.ismodule(thing):
            yield name, thing, thing.__module__.removeprefix("circlemaps.")
    for name in cm.models.names():
        yield f"models.{name}", getattr(cm.models, name), "models"


def call(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature(bare))


def members(cls):
    if issubclass(cls, enum.Enum):
        return list(cls.__members__)
    names = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for own in (base for base in cls.__mro__ if base.__module__.startswith("circlemaps")):
        if own is cls or own.__name__ not in cm.__all__:
            names += [*vars(own).get("__annotations__", ()), *vars(own)]
    if any(base.__module__.startswith("sympy") for base in cls.__mro__):
        return []
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


def entry(name, thing):
    summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split())
    if not inspect.isclass(thing):
        return f"- `{name}{call(thing)}`  \n  {summary}"
    listed = ", ".join(f"`{member}`" for member in members(thing))
    return f"- `class {name}`  \n  {summary}" + (f" Members: {listed}." if listed else "")


def page():
    sections = {topic: [] for topic in TOPICS}
    for name, thing, module in sorted(public(), key=lambda x: (inspect.isclass(x[1]), x[0])):
        topic = next(t for t, starts in TOPICS.items() if module.startswith(tuple(starts.split())))
        sections[topic].append(entry(name, thing))
    parts = [f"## {topic}\n\n" + "\n".join(entries) + "\n" for topic, entries in sections.items()]
    return "\n".join([INTRODUCTION, *parts])


if __name__ == "__main__":
    if sys.argv[1:] != ["--check"]:
        PAGE.write_text(page(), "utf-8")
    elif PAGE.read_text("utf-8") != page():
        sys.exit("docs/reference.md is out of date: run python .ci/reference.py")
