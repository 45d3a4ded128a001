"""The options that several commands have."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])
SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)


def _all(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def column(name: str, text: str, **more: Any) -> Callable[[F], F]:
    return click.option(name, metavar="COLUMN", help=text, **more)


def span(text: str | None) -> str | float | None:
    """A duration, or a number."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


model = _all(
    click.argument("formula"),
    click.argument("source"),
    column("--by", "Fit each of its values apart. Repeat it for more keys.", multiple=True),
    column("--absorb", "Give each of its values a fixed effect.", multiple=True),
    column("--weights", "Weights that are proportional to 1/variance."),
)
cluster = column("--cluster", "Let the errors be correlated within its values.", multiple=True)
level = click.option("--level", type=SHARE, help="The level of the intervals.  [default: 0.95]")
half_life = click.option(
    "--half-life", metavar="SPAN", help="Halve a row's weight with each such age, as in 30d."
)
store = click.option("--store", metavar="MODEL", help="Keep the fit in this Parquet file.")
alert = click.option("--alert", is_flag=True, help="Exit with 4 if anything is listed.")
listing = _all(
    click.option(
        "--alpha",
        type=SHARE,
        help="List only what is significant at this false discovery rate, such as 0.05.",
    ),
    alert,
)
output = _all(
    click.option(
        "-o",
        "--output",
        metavar="FILE",
        help="Write .csv, .tsv, .parquet, .arrow, .ndjson, .json or .xlsx.",
    ),
    click.option(
        "--raw", is_flag=True, help="Let a spreadsheet take text such as =A1 for a formula."
    ),
    click.option("--strict", is_flag=True, help="Exit with 3 if a group is not ok."),
)
source = _all(
    click.option("--table", metavar="NAME", help="The table, if SOURCE is a database."),
    click.option("--query", metavar="SQL", help="A query in place of a table."),
    click.option("--separator", metavar="CHARACTER", help="That between the fields, or 'tab'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Such as cp1251 or shift_jis."),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="That of 01/02/03."
    ),
    click.option(
        "--skip-rows", type=click.IntRange(0), metavar="N", help="The rows above the header."
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option(
        "--totals", type=click.Choice(["drop", "keep"]), help="For rows that may be totals."
    ),
    click.option(
        "--null", metavar="TEXT", multiple=True, help="A further mark of a missing value."
    ),
    click.option(
        "--type", "types", metavar="COLUMN=TYPE", multiple=True, help="It is text, number or date."
    ),
)
