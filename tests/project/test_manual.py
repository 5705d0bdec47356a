"""The manual's commands and snippets run, print what it shows, and point at things that exist."""

import re
import shlex
import shutil
from pkgutil import resolve_name

import pytest
import typer

import reobserve
from reobserve.cli.main import app
from support.command import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
RUNNABLE = [
    pytest.param(page, marks=[pytest.mark.restarts] * ("$ reobserve db restore" in page.read_text()))
    for page in PAGES
    if re.search(r"^```(python|console)$", page.read_text(), re.MULTILINE)
]


def session(text):
    """Each command of a console block, with the lines of output shown for it."""
    for entry in re.split(r"^\$ ", text.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
        command, *shown = entry.splitlines()
        yield shlex.split(command, comments=True), shown


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, db, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, ran = {}, 0
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            (tmp_path / title).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / title).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
            ran += 1
        for (program, *arguments), shown in session(text) if language == "console" else ():
            assert program == "reobserve"
            outcome = run(*arguments, code=None)
            assert outcome.code in ((0, 3) if "--check" in arguments else (0,)), outcome.err
            printed = " ".join((outcome.err + outcome.out).split())
            for piece in (piece for line in shown for piece in line.split("…")):
                assert " ".join(piece.split()) in printed, f"reobserve {shlex.join(arguments)}"
            ran += 1
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text())
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`]*`", "", text)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()


def test_the_map_of_the_paper_names_real_functions():
    section = (ROOT / "docs/concepts.md").read_text().partition("## From the paper")[2].partition("\n## ")[0]
    names = re.findall(r"`(\w+\.[\w.]+)`", section)
    assert len(names) > 15 and all(resolve_name(f"reobserve.analytics.{name}") for name in names)


def test_the_references_are_complete():
    commands, python = ((ROOT / "docs" / page).read_text() for page in ("commands.md", "python.md"))
    group = typer.main.get_command(app)
    for name, command in {**group.commands, **group.commands["db"].commands}.items():
        assert re.search(rf"`(db )?{name}\b", commands), name
        for flag in (option for parameter in command.params for option in parameter.opts if option.startswith("--")):
            assert flag in commands or flag.replace("--", "--no-") in commands, (name, flag)
    assert sorted(reobserve.__all__) == sorted(resolve_name("reobserve.workflows.api.__all__"))
    assert [name for name in reobserve.__all__ if f"`{name}" not in python] == []
