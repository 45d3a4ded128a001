"""The cells of a CSV file, as text."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, NamedTuple

import polars as pl

from polars_het.common.warning import warn
from polars_het.sources.files.layout import (
    HEAD_ROWS,
    Layout,
    Row,
    layout_of,
    stripped,
    values_among,
)
from polars_het.sources.files.options import FileError, Options, flag
from polars_het.sources.files.totals import is_label, is_note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = ",|;\t"  # A later one wins a tie.
_BLOCK, _BATCH_ROWS = 2**22, 2**15

Opener = Callable[[], IO[bytes]]


class IrregularError(Exception):
    """The fast parser cannot read it."""


def encoding_of(opened: Opener, name: str) -> str:
    with opened() as file:
        block = file.read(_BLOCK)
        if marked := [encoding for mark, encoding in _MARKS.items() if block.startswith(mark)]:
            return marked[0]
        even, odd = (block[i:2000:2].count(0) for i in (0, 1))
        if 4 * max(even, odd) > len(block[:2000]):
            return "utf-16-le" if odd > even else "utf-16-be"
        decoder, accented = codecs.getincrementaldecoder("utf-8")(), False
        try:
            while block:
                accented |= not decoder.decode(block).isascii()
                block = file.read(_BLOCK)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            way = flag("encoding", "NAME")
            if accented or re.search(rb"[A-Za-z][\xc3\xc5][\x80-\xbf]", block):
                raise FileError(
                    f"{name} is only partly UTF-8; save it again, or give {way}"
                ) from None
            if re.search(rb"[\x80-\xff]{4}", block):
                warn(f"{name} is read as Windows-1252; if its text looks wrong, give {way}")
            return "cp1252"
    return "utf-8"


def _separator(lines: Sequence[str]) -> str:
    """The one that gives most rows the same width, with a header of that width."""

    def merit(separator: str) -> tuple[bool, float]:
        if not any(separator in line for line in lines):
            return False, 0.0
        try:
            rows = [row for row in stripped(_parsed(lines, separator)) if any(row)]
        except csv.Error:
            return False, 0.0
        widths, values = Counter(len(row) for row in rows if len(row) > 1), values_among(rows)
        width, count = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
        headers = (row for row in rows if len(row) > 1 and abs(len(row) - width) < 2)
        named = any(not values.intersection(row) for row in islice(headers, 20))
        return named and 2 * count >= len(rows) - 20, round(count / max(len(rows), 1), 1)

    merits = {each: merit(each) for each in reversed(_SEPARATORS)}
    best = max(merits, key=merits.__getitem__)
    one_column = merits[best][1] == 0 or (
        best == "," and not merits[best][0] and best not in lines[0]
    )
    return "\x1f" if one_column else best


def _parsed(lines: Iterable[str], separator: str) -> list[Row]:
    return list(islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), HEAD_ROWS))


class Delimited(NamedTuple):
    opened: Opener
    name: str
    encoding: str
    separator: str
    layout: Layout
    is_plain: bool  # whether its first rows suit the fast parser

    @staticmethod
    def of(opened: Opener, name: str, options: Options) -> "Delimited":
        encoding = options.encoding or encoding_of(opened, name)
        with io.TextIOWrapper(opened(), encoding, newline="") as text:
            lines = list(islice(text, HEAD_ROWS + (options.skip_rows or 0)))
        if "".join(lines[:5]).count("\0") > 20:
            raise FileError(f"{name} is not text. Give it the suffix of its format, such as .xlsx")
        told = re.fullmatch(r'\ufeff?"?sep=(.)"?\s*', lines[0]) if lines else None
        separator = options.separator or (told and told[1]) or _separator(lines or [""])
        head = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        layout = layout_of([[], *head[1:]] if told else head, options.skip_rows, name)
        spaced = any(f'{separator} "' in line for line in lines) or not separator.isascii()
        broken = any("\n" in cell or "\r" in cell for row in head[: layout.skipped] for cell in row)
        return Delimited(opened, name, encoding, separator, layout, not (spaced or broken))

    def fast(self) -> Iterator[pl.DataFrame]:
        import pyarrow as pa
        from pyarrow import csv as arrow

        if not self.is_plain:
            raise IrregularError
        fields = [str(j) for j in range(len(self.layout.names))]
        encoding = "utf8" if self.encoding == "utf-8-sig" else self.encoding
        reading = arrow.ReadOptions(
            use_threads=False,
            block_size=_BLOCK,
            skip_rows=self.layout.skipped,
            column_names=fields,
            encoding=encoding,
        )
        parsing = arrow.ParseOptions(delimiter=self.separator, newlines_in_values=True)
        converting = arrow.ConvertOptions(column_types=dict.fromkeys(fields, pa.string()))
        try:
            with self.opened() as file:
                for batch in arrow.open_csv(file, reading, parsing, converting):
                    cells = pl.DataFrame(batch)
                    if cells.select(
                        pl.any_horizontal(pl.all().str.contains(r'\n|^ +"')).any()
                    ).item():
                        raise IrregularError  # A quote may have been left open.
                    yield cells
        except pa.ArrowInvalid:
            raise IrregularError from None

    def careful(self) -> Iterator[pl.DataFrame]:
        with io.TextIOWrapper(self.opened(), self.encoding, newline="") as text:
            reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True, strict=True)
            rows = (
                self._fitted(row, reader.line_num)
                for row in islice(reader, self.layout.skipped, None)
            )
            try:
                yield from framed(rows, len(self.layout.names))
            except csv.Error as error:
                raise FileError(
                    f"{self.name} has a stray quotation mark at or before line {reader.line_num} "
                    f"({error}); correct the file"
                ) from None

    def _fitted(self, row: list[str], line: int) -> Row:
        width = len(self.layout.names)
        if len(row) == width:
            return row
        named = max(j for j, name in enumerate(self.layout.names, start=1) if name)
        filled, text = [each for each in row if each.strip()], self.separator.join(row)
        if not filled or (
            not "".join(row[width:]).strip() and (len(row) >= named or is_label(text))
        ):
            return [*row, *[""] * width][:width]
        if is_note(text) and (len(filled) == 1 or not values_among(stripped([row]))):
            return [text, *[""] * (width - 1)]
        raise FileError(
            f"line {line} of {self.name} has {len(row)} fields, and its header has {width}. Is the "
            f"file cut short, or a {self.separator!r} in a cell not quoted? For another separator "
            f"give {flag('separator', 'CHARACTER')}, and for another header "
            f"{flag('skip_rows', 'N')}"
        )


def framed(rows: Iterable[Row], width: int) -> Iterator[pl.DataFrame]:
    schema, rest = dict.fromkeys(map(str, range(width)), pl.String), iter(rows)
    while batch := list(islice(rest, _BATCH_ROWS)):
        yield pl.DataFrame(batch, schema, orient="row")
