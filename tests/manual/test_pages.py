import re
import shlex

import pytest
import typer

import schatten
from manual.examples import PAGES, ROOT, agrees, examples, run
from manual.pictures import FOLDER, PICTURES
from schatten.cli import app


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in run(page, {}):
        assert not example.shown or agrees(example.shown, printed), f"It prints:\n{printed}"


def test_commands_have_the_options_that_they_are_shown_with():
    root = typer.main.get_command(app)
    blocks = (re.findall(r"^```sh\n(.*?)^```", p.read_text("utf-8"), re.M | re.S) for p in PAGES)
    lines = re.findall(r"^schatten (.*)", "".join("".join(each) for each in blocks), re.M)
    assert len(lines) > 10
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        command = root.commands[name]
        _, left_over, _ = command.make_parser(typer.Context(command)).parse_args(arguments)
        assert not left_over, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_each_picture_is_small_and_shown_by_the_page_that_makes_it():
    assert {file.name for file in FOLDER.iterdir()} == {*PICTURES}
    for name, (page, _) in PICTURES.items():
        assert f"pictures/{name})" in (ROOT / "docs" / f"{page}.md").read_text("utf-8"), name
        assert (FOLDER / name).stat().st_size < 80_000, name


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in schatten.__all__ if name not in reference] == []
