"""MkDocs hooks: take in the files beside `docs/`, and make a page for each public name."""

import ast
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
MODULES = "schatten", "schatten.report", "schatten.vision"
# Files of the repository's top folder, and their names in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "citation.txt",
    "LICENSE": "license.txt",
}


def public_names(module: str) -> list[str]:
    """Its `__all__`, read without importing it, so that the site needs none of the extras."""
    source = ROOT.joinpath("src", *module.split("."), "__init__.py").read_text("utf-8")
    return ast.literal_eval(re.findall(r"^__all__ = (\[.*?\])", source, re.M | re.S)[0])


PUBLIC = {module: sorted(public_names(module), key=str.swapcase) for module in MODULES}
PATHS = [f"{module}.{name}" for module, names in PUBLIC.items() for name in names]


def on_config(config: MkDocsConfig) -> None:
    sections = [
        {module: [{name: f"api/{module}.{name}.md"} for name in names]}
        for module, names in PUBLIC.items()
    ]
    next(part["Reference"] for part in config.nav if "Reference" in part).extend(sections)


def on_files(files: Files, config: MkDocsConfig) -> None:
    for name, new_name in OUTSIDE.items():
        files.append(File.generated(config, new_name, abs_src_path=str(ROOT / name)))
    for path in PATHS:
        files.append(File.generated(config, f"api/{path}.md", content=f"::: {path}"))


def _moved(link: re.Match[str]) -> str:
    return f"]({OUTSIDE.get(link[1], link[1])}"


def _linked(code: re.Match[str]) -> str:
    path = f"schatten.{code[1]}"
    return f"[{code[0]}](api/{path}.md)" if path in PATHS else code[0]


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository, and the site has all its pages in one folder."""
    if page.file.src_uri == "reference.md":
        markdown = re.sub(r"(?<=[ |])`(?:schatten\.)?([\w.]+)(\([^`]*\))?`", _linked, markdown)
    return re.sub(r"\]\((?:docs/|\.\./)?([\w./-]+)", _moved, markdown)
