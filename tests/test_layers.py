import ast
from pathlib import Path

import schatten

LAYERS = [
    {"__main__"},
    {"cli"},
    {"demo"},
    {"io", "report"},
    {"vision"},
    {"estimators"},
    {"api"},
    {"fitting"},
    {"result", "progress"},
    {"inputs"},
    {"labels", "solvers"},
    {"engine"},
    {"penalties", "errors"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, layer, *_ = f"{prefix}{alias.name}.".split(".")
                if package == "schatten" and layer in DEPTH:
                    yield layer


def test_imports_point_down():
    root = Path(schatten.__file__).parent
    edges = {
        (path.relative_to(root).parts[0].removesuffix(".py"), layer)
        for path in root.rglob("*.py")
        if path != root / "__init__.py"
        for layer in imported_layers(path)
    }
    upward = {(user, used) for user, used in edges if DEPTH[used] < DEPTH[user]}
    assert upward == {("result", "report")}  # for `Decomposition.plot`
