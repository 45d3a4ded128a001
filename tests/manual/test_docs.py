"""Every code block of the README and the docs runs, and prints the output shown after it.

A page's Python blocks share their names and a DuckDB connection, `con`, with its SQL blocks.
Shell blocks would install or test the project, so they are checked to name things that exist.
Spark's page runs with the Spark tests.
"""

import re

import pytest

from tests.support import ROOT
from tests.support.pages import PAGES, blocks, run_page


@pytest.mark.parametrize("page", [p for p in PAGES if p.name != "spark.md"], ids=lambda p: p.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runnable = [block for block in blocks(page) if block.language in ("python", "sql")]
    assert run_page(page) == len(runnable)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_links_name_what_exists(page):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    text = page.read_text(encoding="utf-8")
    assert {block.language for block in blocks(page)} <= {"python", "sql", "sh", "text"}
    assert set(re.findall(r"(?:^|`)make ([a-z-]+)", text, re.MULTILINE)) <= set(targets)
    for path in re.findall(
        r"\b(?:examples|benchmarks|tests|polars_het)/[\w/]+\.(?:py|sql|R)\b", text
    ):
        assert (ROOT / path).exists(), path
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / link).exists(), link


def test_the_new_verb_of_the_architecture_also_runs_compiled(monkeypatch):
    monkeypatch.setenv("POLARS_HET_COMPILE", "always")
    assert run_page(ROOT / "docs" / "architecture.md") == 3
