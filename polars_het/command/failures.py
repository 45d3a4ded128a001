"""Errors and warnings as lines on standard error, and as exit codes."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click
import polars as pl

from polars_het.common.secrets import without_passwords

BAD_DATA, BAD_CALL, NOT_OK, ALERT = 1, 2, 3, 4

_EXPECTED = (ValueError, TypeError, OSError, EOFError, MemoryError, pl.exceptions.PolarsError)
_FLAGS = {  # for the advice of the verbs' warnings
    "het.Cluster(..., kind='CR2')": "`het fit --cov CR2`",
    "cov='HC3'": "`het fit --cov HC3`",
    "`terms`": "--term",
}


def say(text: str) -> None:
    """Control characters could be commands to a terminal."""
    safe = without_passwords(text, *sys.argv)
    click.echo(
        "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in safe), err=True
    )


def _cause(error: BaseException) -> str:
    """Polars adds its plan to an error."""
    return str(error).split("\n\nResolved plan")[0].split("\n\nThis error occurred")[0].strip()


@contextmanager
def bad_call(unless: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """What goes wrong in here is the fault of the arguments."""
    try:
        yield
    except unless:
        raise
    except _EXPECTED as error:
        raise click.UsageError(_cause(error)) from None


@contextmanager
def reporting() -> Iterator[None]:
    said: set[str] = set()

    def show(message: Warning | str, *_: object) -> None:
        if (text := str(message)) not in said:
            said.add(text)
            for call, flag in _FLAGS.items():
                text = text.replace(call, flag)
            say(f"Warning: {text}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(BAD_CALL)
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f"\nSee '{context.command_path} --help'." if context else ""
        say(f"Error: {error.format_message()}{hint}")
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(130)
    except (Exception, pl.exceptions.PanicException) as error:
        if os.environ.get("HET_TRACEBACK"):
            raise
        known = isinstance(error, (*_EXPECTED, ModuleNotFoundError))
        say(
            f"Error: {_cause(error)}"
            if known
            else f"Error: {error!r}. HET_TRACEBACK=1 shows where."
        )
        sys.exit(BAD_CALL if isinstance(error, ModuleNotFoundError) else BAD_DATA)
