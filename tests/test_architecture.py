import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "gpudecode"
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "engine"},
    {"jobs"},
    {"jobs.plan", "jobs.work"},
    {"jobs.report"},
    {"jobs.record"},
    {"jobs.request"},
    {"sources", "backends", "products", "sinks", "samples"},
    {"grib"},
    {"folders"},
    {"storage", "parallel", "units"},
    {"errors", "statistics", "version"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def part_of(module):
    names = module.split(".")
    return inner if (inner := ".".join(names[1:3])) in DEPTH else names[1]


def imports():
    """Each module's imports, at any depth of its code."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        found[".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)] = names
    return found


IMPORTS = imports()


def test_imports_point_one_way():
    edges = [(module, name) for module, names in IMPORTS.items() for name in names if name.startswith("gpudecode.")]
    assert len(edges) > 100
    packages = [(module, name, part_of(module), part_of(name)) for module, name in edges]
    assert [(module, name) for module, name, a, b in packages if a != b and DEPTH[a] >= DEPTH[b]] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module.removesuffix(".__init__"): names for module, names in IMPORTS.items()}
    graph = {module: {name for name in names if not module.startswith(f"{name}.")} for module, names in graph.items()}
    assert "gpudecode.cli.app" in TopologicalSorter(graph).static_order()


def test_libraries_stay_where_they_belong():
    def users(*libraries):
        return {module for module, names in IMPORTS.items() if {name.split(".")[0] for name in names} & set(libraries)}

    assert users("eccodes", "gribapi") == set()
    assert users("fsspec") == {"gpudecode.storage"}
    assert all(module.startswith("gpudecode.backends.cuda.") for module in users("cupy", "cupyx"))
    assert not any(module.startswith("gpudecode.grib.") for module in users("os", "threading", "concurrent"))
