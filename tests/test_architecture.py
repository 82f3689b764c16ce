"""Imports point down the table in docs/architecture.md, and no modules import each other in a circle."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "gpudecode"
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "engine"},
    {"jobs", "loader"},
    {"index", "view"},
    {"archive"},
    {"finding"},
    {"layout", "execute", "report_file"},
    {"values", "pictures"},
    {"ledger"},
    {"request", "report"},
    {"sources", "products", "sinks", "samples"},
    {"packed", "sites"},
    {"backends"},
    {"model"},
    {"grib"},
    {"storage"},
    {"parallel", "parsing", "tuning", "zones"},
    {"system"},
    {"arithmetic", "attachment", "errors", "phrases", "statistics", "version"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}


def module_at(path):
    return ".".join(["gpudecode", *Path(path).with_suffix("").parts]).removesuffix(".__init__")


def room_of(module):
    return [*module.split("."), "__init__"][1]


@cache
def import_statements(text):
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)]


def imports_of(sources):
    """The modules that each module imports, at any depth of its code and in any spelling."""
    modules = set(map(module_at, sources))
    found = {}
    for path, text in sources.items():
        package = module_at(Path(path).with_name("__init__.py"))
        imported = found[module_at(path)] = set()
        for node in import_statements(text):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            else:
                origin = resolve_name("." * node.level + (node.module or ""), package)
                for alias in node.names:
                    submodule = f"{origin}.{alias.name}"
                    imported.add(submodule if submodule in modules else origin)
    return found


def upward_imports(imports):
    return [
        (module, name)
        for module, names in imports.items()
        for name in names
        if name.split(".")[0] == "gpudecode"
        and room_of(module) != room_of(name)
        and DEPTH[room_of(module)] >= DEPTH[room_of(name)]
    ]


def circle_in(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def imports_with(additions):
    return imports_of(SOURCES | {path: f"{SOURCES[path]}\n{line}" for path, line in additions.items()})


IMPORTS = imports_of(SOURCES)


def test_imports_point_down():
    assert upward_imports(IMPORTS) == []


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(IMPORTS) is None


@pytest.mark.parametrize(
    ("path", "line"),
    [
        ("grib/field.py", "from gpudecode import cli"),
        ("grib/field.py", "from gpudecode import run"),
        ("grib/field.py", "import gpudecode"),
        ("grib/field.py", "import gpudecode.cli.app as app"),
        ("grib/field.py", "from .. import cli"),
        ("grib/__init__.py", "from ..cli.app import app"),
        ("grib/field.py", "def later():\n    from gpudecode.cli import flags"),
        ("sinks/cf.py", "from gpudecode import sources"),
    ],
)
def test_an_import_that_points_up_or_sideways_is_found_in_any_spelling(path, line):
    assert [module for module, _ in upward_imports(imports_with({path: line}))] == [module_at(path)]


@pytest.mark.parametrize(
    "additions",
    [
        {"grib/grid.py": "from gpudecode.grib import field"},
        {"grib/grid.py": "from . import field"},
        {"grib/grid.py": "from .field import Field"},
        {"backends/cuda/device.py": "from gpudecode.backends.cuda import open_backend"},
    ],
)
def test_a_circle_within_a_package_is_found_in_any_spelling(additions):
    (path,) = additions
    assert module_at(path) in circle_in(imports_with(additions))


def test_libraries_stay_where_they_belong():
    def users(*libraries):
        return {module for module, names in IMPORTS.items() if {name.split(".")[0] for name in names} & set(libraries)}

    assert users("eccodes", "gribapi") == set()
    assert users("icechunk") == {"gpudecode.storage.icechunk.library"}
    assert users("fsspec") == {"gpudecode.storage.filesystems"}
    assert all(module.startswith("gpudecode.backends.cuda.") for module in users("cupy", "cupyx"))
    assert not any(module.startswith("gpudecode.grib.") for module in users("os", "threading", "concurrent"))
