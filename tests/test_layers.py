import ast
from pathlib import Path

import pyomo_tipa

PACKAGE = Path(pyomo_tipa.__file__).parent
LAYERS = [
    {"arrays", "errors", "moved"},
    {"runtime", "symbolic"},
    {"problem"},
    {"fem", "reduction"},
    {"program"},
    {"answers", "condensing", "ipm"},
    {"subproblems"},
    {"penalty"},
    {"search"},
    {"nonlinear", "bounds"},
    {"mixed"},
    {"solver"},
    {"diagnosis", "control"},
    {"modeling"},
    {"comparison"},
    {"files", "plots"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports():
    """Each import in the package, as the importing part and the module that is imported."""
    for path in PACKAGE.rglob("*.py"):
        part = Path(path.relative_to(PACKAGE).parts[0]).stem
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((part, f"{node.module}.{alias.name}") for alias in node.names)


def test_a_layer_imports_only_from_those_before_it():
    inner = [
        (part, name.split(".")[1]) for part, name in imports() if name.startswith("pyomo_tipa.")
    ]
    assert {pair for pair in inner if RANK[pair[1]] > RANK[pair[0]]} == set()


def test_pyomo_is_known_to_symbolic_modeling_and_comparison_alone():
    users = {part for part, name in imports() if name.split(".")[0] == "pyomo"}
    assert users == {"symbolic", "modeling", "comparison"}


def test_every_public_name_can_be_imported():
    assert all(getattr(pyomo_tipa, name) for name in pyomo_tipa.__all__)
