"""Imports go one way, and names are not shared."""

import ast
import graphlib
import re
from collections import defaultdict

from tests.support import ROOT

SOURCES = sorted((ROOT / "jaxcr").rglob("*.py"))
# A room imports only rooms that come before it.
ROOMS = ["process", "messages", "memory", "decimals", "core", "simulate", "datasets", "data"]
ROOMS += ["display", "engine", "results", "models", "causal", "scoring", "planning", "cli"]
ROOMS += ["__main__"]
# So does each folder or file of `models`.
FLOORS = ["study", "prediction", "saved", "censoring", "curves", "states", "fits", "hazards"]
FLOORS += [
    "penalised",
    "proportional",
    "direct",
    "smooth",
    "mixture",
    "parametric",
    "summaries",
    "loading",
]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_name(path): ast.parse(path.read_text("utf-8")) for path in SOURCES}


def room_of(module):
    return (*module.split("."), "")[1]


def imports_of(module):
    """Wherever they stand: at the top, inside a function or under TYPE_CHECKING."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {x if x in TREES else node.module for x in members}
    return found


def test_a_room_imports_only_earlier_rooms():
    for module in TREES.keys() - {"jaxcr"}:
        room, imported = room_of(module), imports_of(module)
        allowed = ROOMS[: ROOMS.index(room) + 1] + [""] * (room == "cli")
        assert {room_of(x) for x in imported if x in TREES} <= set(allowed), module
        assert room not in ("core", "engine") or "pandas" not in imported, module


def test_no_import_among_the_models_runs_back_up():
    def floor_of(module):
        return FLOORS.index(module.split(".")[2])

    for module in (x for x in TREES if x.startswith("jaxcr.models.")):
        imported = (x for x in imports_of(module) if x.startswith("jaxcr.models."))
        assert max(map(floor_of, imported), default=0) <= floor_of(module), module


def test_no_files_import_each_other():
    graphlib.TopologicalSorter({x: imports_of(x) & TREES.keys() for x in TREES}).prepare()


def test_no_room_reads_another_rooms_underscored_fields():
    defined, read = defaultdict(set), defaultdict(set)
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                (read if isinstance(node.ctx, ast.Load) else defined)[room_of(module)].add(
                    node.attr
                )
            elif isinstance(node, ast.FunctionDef):
                defined[room_of(module)].add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined[room_of(module)].add(node.target.id)
    of_named_tuples = {"_replace", "_asdict", "_fields"}
    for room, names in read.items():
        assert {x for x in names if re.match("_[a-z]", x)} <= defined[room] | of_named_tuples, room


def test_no_two_classes_share_a_name():
    """A search for a class then finds one. A leading underscore makes no difference."""
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert not {name: modules for name, modules in homes.items() if len(modules) > 1}
