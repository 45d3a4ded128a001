"""Read and run the code blocks of a Markdown page."""

import io
import re
from contextlib import redirect_stdout
from typing import NamedTuple

import duckdb

from polars_het import sql
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


class Block(NamedTuple):
    language: str
    code: str
    output: str | None  # a text block that follows at once


def blocks(page):
    pattern = r"^```(\w*)\n(.*?)^```\n(?:\n?```text\n(.*?)^```\n)?"
    found = re.finditer(pattern, page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [Block(*match.groups()) for match in found]


def _words(text):
    """Without the lines of tables, which the libraries' versions draw differently."""
    return re.sub(r"[\u2500-\u257f]", " ", text).split()


def run_page(page):
    """Gives the number of blocks that ran."""
    connection, count = duckdb.connect(), 0
    sql.install(connection)
    names = {"con": connection}
    for language, code, output in blocks(page):
        printed = io.StringIO()
        with redirect_stdout(printed):
            if language == "python":
                exec(compile(code, str(page), "exec"), names)
            elif language == "sql":
                for statement in names["con"].extract_statements(code):
                    result = names["con"].sql(statement.query)
                    if statement.type == duckdb.StatementType.SELECT:
                        result.show()
            else:
                continue
        count += 1
        if output is not None:
            assert _words(printed.getvalue()) == _words(output), printed.getvalue()
    return count
