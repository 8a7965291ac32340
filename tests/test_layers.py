import ast
from pathlib import Path

import schatten

ROOT = Path(schatten.__file__).parent
LAYERS = [
    {"__main__"},
    {"cli"},
    {"demo"},
    {"io", "report"},
    {"vision", "series"},
    {"estimators"},
    {"tables"},
    {"api"},
    {"grids"},
    {"fitting", "limits", "complexes"},
    {"result", "progress"},
    {"fitted"},
    {"inputs"},
    {"matching"},
    {"labels", "solvers"},
    {"model"},
    {"engine"},
    {"sentinels"},
    {"penalties", "errors"},
    {"system"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}..".split(".") for alias in node.names)
            yield from (name for name in names if name[0] == "schatten")


def test_imports_point_down():
    edges = {
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), used[1])
        for path in ROOT.rglob("*.py")
        if path != ROOT / "__init__.py"
        for used in imported_modules(path)
        if used[1] in DEPTH
    }
    upward = {(user, used) for user, used in edges if DEPTH[used] < DEPTH[user]}
    # Within the methods by which a result shows itself.
    assert upward == {("result", "report"), ("series", "report"), ("tables", "report")}


def test_vision_jobs_use_each_other_only_as_declared():
    jobs, root = {"alignment", "inpainting", "motion", "text"}, ROOT / "vision"
    edges = {
        (path.parent.name, used[2])
        for path in root.rglob("*.py")
        if path not in (root / "__init__.py", root / "video.py")  # these only export
        for used in imported_modules(path)
        if used[1] == "vision" and used[2] in jobs - {path.parent.name}
    }
    assert edges == {("motion", "alignment"), ("text", "inpainting")}
