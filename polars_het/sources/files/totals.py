"""The rows of a table that are not data: totals, repeated headers, and notes at the end."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from polars_het.common.warning import warn
from polars_het.model.variables import PREFIX
from polars_het.sources.files.options import FileError, flag

ROW = f"{PREFIX}row"

_WORDS = (
    "(?:(?:grand|sub|overall)[- ]?)?total(?:s|e|en|es|t)?|totaal|total général|sum(?:me|a)?|"
    "(?:gesamt|zwischen)(?:summe|ergebnis)|(?:ins)?gesamt|razem|итого|всего|合计|合計|总计|합계"
)
_EXACT = rf"(?i)^[*\s]*(?:{_WORDS})[:*\s]*$"
_AMONG = rf"(?i)^(?:{_WORDS})\b|\b(?:{_WORDS}):?$"
_SUMMARY = r"(?i)^(average|mean|avg|median|min|max|count|std\.? ?dev\.?):?$"
_TAIL = 20


def is_label(cell: str) -> bool:
    return bool(re.search(_AMONG, cell.strip()))


@dataclass
class Margins:
    """Watches one file's rows go by. Its columns are named by their places."""

    name: str
    header: Sequence[str]
    choice: str | None
    dropped: list[int] = field(default_factory=list)  # by their ROW
    _labelled: list[pl.DataFrame] = field(default_factory=list)
    _tail: pl.DataFrame | None = None
    _first: int | None = None

    def watched(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        cells = pl.exclude(ROW)
        for batch in batches:
            repeats = (pl.nth(j).eq_missing(name or None) for j, name in enumerate(self.header))
            batch = batch.filter(
                pl.any_horizontal(cells.is_not_null()), ~pl.all_horizontal(repeats)
            )
            if batch.is_empty():
                continue
            self._first = self._first or batch[0, ROW]
            both = batch if self._tail is None else pl.concat([self._tail, batch])
            self._note_labels(both, batch[0, ROW])
            self._tail = both.tail(_TAIL)
            yield batch

    def _note_labels(self, rows: pl.DataFrame, start: int) -> None:
        places = rows.columns[:-1]
        found = rows.select(pl.col(places).str.contains(_AMONG).any()).row(0)
        gaps = pl.sum_horizontal(pl.col(places).is_null())
        for place in (place for place, has in zip(places, found, strict=True) if has):
            cell = pl.col(place)
            labelled, above = cell.str.contains(_AMONG), cell.shift()
            own = rows.select(
                ROW,
                label=cell,
                labelled=labelled,
                exact=cell.str.contains(_EXACT),
                sparse=gaps > gaps.filter(~labelled.fill_null(False)).median(),
                of_above=(cell != above)
                & (cell.str.starts_with(above) | cell.str.ends_with(above))
                & ~above.str.contains(_AMONG),
            )
            own = own.filter("labelled", pl.col(ROW) >= start)
            self._labelled.append(own.with_columns(pl.col(pl.Boolean).fill_null(False)))

    def _end(self) -> pl.DataFrame:
        """The last rows that are left."""
        assert self._tail is not None
        return self._tail.filter(~pl.col(ROW).is_in(self.dropped))

    def settle_labels(self) -> None:
        if self._tail is None:
            return
        for *cells, number in reversed(self._tail.rows()):
            filled = [cell for cell in cells if cell is not None]
            note = (
                len(cells) > 1 and len(filled) == 1 and re.search(r"^(```|#)|[\w:] +\w", filled[0])
            )
            if not (note or (self.choice != "keep" and re.match(_SUMMARY, filled[0]))):
                break
            self._drop([number], f"it has {filled[0]!r}, and is no row of data")
        if not self._labelled or self.choice == "keep" or self._end().is_empty():
            return
        outer = pl.col(ROW).is_in([self._first, self._end()[-1, ROW]]) & (pl.len() == 1)
        alike = pl.col("sparse").all() | (pl.col("exact") & outer) | pl.col("of_above").all()
        rows = pl.concat(self._labelled).filter(~pl.col(ROW).is_in(self.dropped))
        rows = rows.with_columns(total=alike.over("label").fill_null(False))
        if self.choice == "drop":
            rows = rows.with_columns(pl.col("total") | pl.col("exact"))
        if (unsure := rows.filter("exact", ~pl.col("total"))).height:
            raise FileError(
                f"row {unsure[0, ROW]} of {self.name} has {unsure[0, 'label']!r}, and may be a row "
                f"of totals. Say which with {flag('totals', 'drop', 'keep')}"
            )
        if (totals := rows.filter("total")).height:
            self._drop(totals[ROW].unique().sort().to_list(), f"it has {totals[0, 'label']!r}")

    def _drop(self, numbers: list[int], why: str) -> None:
        self.dropped += numbers
        more = f", and so are {len(numbers) - 1:,} more" * (len(numbers) > 1)
        way = f". If that is wrong, give {flag('totals', 'keep')}" * ("no row" not in why)
        warn(f"row {numbers[0]} of {self.name} is left out{more}, as {why}{way}")

    @property
    def last(self) -> pl.DataFrame | None:
        """The row that may be one of totals with no label."""
        if self._tail is None or self.choice == "keep" or (end := self._end()).height < 4:
            return None
        return end.tail(1)

    def settle_last(
        self,
        others: Iterable[pl.DataFrame],
        parsers: Mapping[str, Callable[[pl.Series], pl.Series]],
    ) -> bool:
        """Whether the `last` row holds the sums of the others, in the columns of numbers."""
        end, values = self._end(), {}
        last = end.tail(1)
        for place, parse in parsers.items():
            recent = parse(end[place]).cast(pl.Float64)
            if recent[-1] is not None:
                values[place] = recent
        # A sum is seldom smaller than all of its last few addends.
        large = [
            p for p, recent in values.items() if abs(recent[-1]) > (recent[:-1].abs().max() or 0)
        ]
        if not large:
            return False
        sums = dict.fromkeys(values, 0.0)
        for batch in others:
            for place in sums:
                sums[place] += float(parsers[place](batch[place]).cast(pl.Float64).sum())
        equal = [p for p, total in sums.items() if total and _near(values[p][-1], total)]
        texts = [last[0, p] for p in last.columns[:-1] if p not in values]
        unnamed = any(cell is None or is_label(cell) for cell in texts)
        alone = len(equal) == len(values) or abs(sums[equal[0]]) > 1_000 if equal else False
        if not (set(equal) & set(large) and (len(equal) > 1 or (unnamed and alone))):
            return False
        self._drop([last[0, ROW]], "it holds the sums of the rows above")
        return True


def _near(value: float, total: float) -> bool:
    """The addends may be shown with fewer digits than they had."""
    rounded = not (float(value).is_integer() and float(total).is_integer())
    return abs(value - total) <= 1e-3 * abs(total) * rounded
