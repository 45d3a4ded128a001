"""What the user can settle about a file, where it is ambiguous."""

import codecs
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from polars_het.common import checks

TYPES = ("text", "number", "date")
ORDERS = ("dmy", "mdy", "ymd")


class FileError(ValueError):
    """A file cannot be read, or can be read in two ways."""


@dataclass(frozen=True)
class Options:
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    totals: str | None = None
    null: Sequence[str] = ()
    types: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.choice("decimal", self.decimal, (None, ".", ","))
        checks.choice("date_order", self.date_order, (None, *ORDERS))
        checks.choice("totals", self.totals, (None, "drop", "keep"))
        for kind in self.types.values():
            checks.choice("types", kind, TYPES)
        if self.skip_rows is not None:
            checks.count("skip_rows", self.skip_rows, 0)
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"`separator` must be one character; got {self.separator!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"`encoding` is {self.encoding!r}, which is unknown") from None

    def require_columns(self, names: Collection[str]) -> None:
        known = {name.casefold() for name in names}
        for name in self.types:
            if name.casefold() not in known:
                hint = checks.suggestion(name, names)
                raise ValueError(f"a type is given for {name!r}, which is no column; {hint}")


def flag(name: str, *values: str) -> str:
    """How to set an option, in the command and in Python."""
    spelled = " or ".join(f"--{name.replace('_', '-')} {each}" for each in values)
    return f"{spelled} (`{'types' if name == 'type' else name}` in het.read)"
