import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate

import pytest
from support import ROOT

LAYERS = [
    "_base",
    "_geometry",
    "_formulation",
    "_linalg",
    "_assembly",
    "_system",
    "_discrete",
    "_preconditioners",
    "_linear",
    "_optimize",
    "_models",
    "_app",
]


def get_module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {get_module_name(path): path for path in sorted((ROOT / "dd_ocp").rglob("*.py"))}
PACKAGES = {name for name, path in SOURCES.items() if path.name == "__init__.py"}


def iter_imported_names(source):
    """Yield every imported dotted name, also within functions and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"line {node.lineno} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {name: set(iter_imported_names(path.read_text())) for name, path in SOURCES.items()}


def iter_imports(layer):
    modules = (name for name in SOURCES if name.split(".")[1:2] == [layer])
    return (name for module in modules for name in IMPORTS[module])


def get_imported_layers(layer):
    return {name.split(".")[1] for name in iter_imports(layer) if name.startswith("dd_ocp.")}


def create_module_graph(imports):
    """Return the modules of ``imports`` that each one imports, or imports a name from."""
    return {
        module: {name if name in imports else name.rpartition(".")[0] for name in names}
        & imports.keys()
        for module, names in imports.items()
    }


def create_package_graph(module_graph, packages):
    """Return the sibling packages that any module in each package imports."""
    graph = defaultdict(set)
    for module, imported_modules in module_graph.items():
        for imported in imported_modules:
            pairs = zip(iter_prefixes(module), iter_prefixes(imported), strict=False)
            first_difference = next(((a, b) for a, b in pairs if a != b), None)
            if first_difference and packages.issuperset(first_difference):
                graph[first_difference[0]].add(first_difference[1])
    return graph


def iter_prefixes(name):
    return accumulate(name.split("."), "{}.{}".format)


def find_cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_cycle_detection_sees_local_imports_and_sub_packages():
    sources = {"p.a.x": "def f():\n    from p.b.y import g", "p.b.y": "", "p.b.z": "import p.a.x"}
    imports = {name: set(iter_imported_names(source)) for name, source in sources.items()}
    graph = create_module_graph(imports)
    assert find_cycle(graph) is None
    assert set(find_cycle(create_package_graph(graph, {"p", "p.a", "p.b"}))) == {"p.a", "p.b"}
    imports["p.b.y"].add("p.a.x.f")
    assert set(find_cycle(create_module_graph(imports))) == {"p.a.x", "p.b.y"}


def test_no_files_import_each_other():
    assert find_cycle(create_module_graph(IMPORTS)) is None


def test_no_sub_packages_import_each_other():
    assert find_cycle(create_package_graph(create_module_graph(IMPORTS), PACKAGES)) is None


def test_every_package_is_a_layer():
    assert {path.parent.name for path in (ROOT / "dd_ocp").glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    assert get_imported_layers(layer) <= {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}


def test_preconditioners_import_neither_formulation_nor_models():
    assert not get_imported_layers("_preconditioners") & {"_formulation", "_models"}


def test_the_formulation_uses_no_petsc():
    assert not [name for name in iter_imports("_formulation") if "petsc" in name]


def is_private(name):
    """Special methods are public, and so are these names of DOLFINx, UFL and named tuples."""
    public = name in ("_cpp_object", "_replace") or name.startswith("_ufl_") or name.endswith("__")
    return name.startswith("_") and not public


def find_private_reads(source):
    """Yield the line and text of each read of another object's underscore attribute."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(owner, name, ast.Load()):
                pass
            case ast.AugAssign(ast.Attribute(owner, name)):
                pass
            case ast.Call(ast.Name("getattr" | "hasattr"), [owner, ast.Constant(str(name)), *_]):
                pass
            case _:
                continue
        if is_private(name) and ast.unparse(owner) not in ("self", "cls", "super()"):
            yield node.lineno, f"{ast.unparse(owner)}.{name}"


def test_private_read_detection_ignores_self_and_public_names():
    allowed = "self._a, cls._b, super()._c(), x.__name__, x._cpp_object, x._ufl_shape, x._replace()"
    assert list(find_private_reads(allowed)) == []
    forbidden = "x._a\nself.x._b()\ngetattr(x, '_c', 0)\nx._d += 1"
    assert sorted(find_private_reads(forbidden)) == [
        (1, "x._a"),
        (2, "self.x._b"),
        (3, "x._c"),
        (4, "x._d"),
    ]


def test_nothing_reads_another_objects_underscore_attributes():
    violations = [
        f"{path.relative_to(ROOT)}:{line}: {text}"
        for path in sorted((ROOT / "dd_ocp").rglob("*.py"))
        for line, text in find_private_reads(path.read_text())
    ]
    assert not violations, "\n".join(violations)
