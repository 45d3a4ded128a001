"""The rows of a table that are not data: totals, repeated headers, and notes at the end."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.common.warning import warn
from polars_het.model.variables import PREFIX
from polars_het.sources.files.options import FileError, flag
from polars_het.sources.files.sums import matches, numbers_in, values_of
from polars_het.sources.reading.kept import Kept

ROW = f"{PREFIX}row"

_TOTALS = (
    "(?:(?:grand|sub|overall)[- ]?)?total(?:s|e|en|es|t)?|totaal|total général|sum(?:me|a)?|"
    "(?:gesamt|zwischen)(?:summe|ergebnis)|(?:ins)?gesamt|razem|итого|всего|合计|合計|总计|합계"
)
_MEANS = "average|mean|avg|mittelwert|moyenne"
_EXACT = rf"(?i)^\W*(?:{_TOTALS})\W*$"
_AMONG = rf"(?i)\b(?:{_TOTALS}|{_MEANS}|ergebnis)\b|^(?:all|overall)\b"
_OF_MEANS = rf"(?i)\b(?:{_MEANS})\b"
_SUMMARY = rf"(?i)^(?:{_MEANS}|median|min|max|count|std\.? ?dev\.?):?$"
_NOTE = r"^(```|#)|[\w:] +\w"
_TAIL = 20
_REPORT_ROWS = 100_000  # A longer file is no report, and only its last row is checked by adding.


def is_label(cell: str) -> bool:
    return bool(re.search(_AMONG, cell))


def is_note(text: str) -> bool:
    return bool(re.search(_NOTE, text))


@dataclass
class Margins:
    """Watches one file's rows go by. Its columns are named by their places, and the last is ROW."""

    name: str
    header: Sequence[str]
    choice: str | None
    dropped: list[int] = field(default_factory=list)  # by their ROW
    _labelled: list[pl.DataFrame] = field(default_factory=list)
    _tail: pl.DataFrame = field(default_factory=pl.DataFrame)
    _first: int | None = None

    def watched(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        repeats = [pl.nth(j).eq_missing(name or None) for j, name in enumerate(self.header)]
        wanted = pl.any_horizontal(pl.exclude(ROW).is_not_null()) & ~pl.all_horizontal(repeats)
        for batch in (each.filter(wanted) for each in batches):
            if batch.height:
                both = pl.concat([self._tail, batch]) if self._tail.height else batch
                self._note_labels(both, batch[0, ROW])
                self._first, self._tail = self._first or batch[0, ROW], both.tail(_TAIL)
                yield batch

    def _note_labels(self, rows: pl.DataFrame, start: int) -> None:
        places = rows.columns[:-1]
        found = rows.select(pl.col(places).str.contains(_AMONG).any()).row(0)
        gaps = pl.sum_horizontal(pl.col(places).is_null())
        for cell in (pl.col(place) for place, has in zip(places, found, strict=True) if has):
            labelled = cell.str.contains(_AMONG).fill_null(False)
            sparse = (gaps > gaps.filter(~labelled).median()).fill_null(False)
            own = rows.select(ROW, label=cell, exact=cell.str.contains(_EXACT), sparse=sparse)
            self._labelled.append(
                own.filter(rows.select(labelled & (pl.col(ROW) >= start)).to_series())
            )

    def left(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        gone = pl.col(ROW).is_in(self.dropped)
        return (batch.filter(~gone) if self.dropped else batch for batch in batches)

    def _drop(self, numbers: Sequence[int], why: str, way: str | None = "keep") -> None:
        if numbers := sorted({*numbers} - {*self.dropped}):
            self.dropped += numbers
            more = f", and so are {len(numbers) - 1:,} more" * (len(numbers) > 1)
            cure = f". If that is wrong, give {flag('totals', way)}" if way else ""
            warn(f"row {numbers[0]} of {self.name} is left out{more}, as {why}{cure}")

    def settle(self, rows: Kept) -> None:
        """Decide which rows are `dropped`."""
        for *cells, number in reversed(self._tail.rows()):
            filled = [cell for cell in cells if cell is not None]
            if not (len(cells) > 1 and len(filled) == 1 and is_note(filled[0])):
                break
            self._drop([number], f"it has only {filled[0]!r}", None)
        if self.choice == "keep" or len(self.dropped) == rows.height:
            return
        end = self._before_summaries()
        labels = pl.concat(self._labelled) if self._labelled else None
        words = {} if labels is None else dict(labels.select(ROW, "label").iter_rows())
        summed = self._summed(rows, words, end[-1, ROW])
        self._drop(summed, "it holds the sums or the means of rows above")
        if labels is not None:
            self._settle_labels(labels, end[-1, ROW])
        if end[-1, ROW] in self.dropped:
            after = self._tail.filter(pl.col(ROW) > end[-1, ROW])
            self._drop(after[ROW].to_list(), "it follows the totals")

    def _before_summaries(self) -> pl.DataFrame:
        """The last rows, without those such as "Max" that follow a row with a label."""
        (end,) = self.left([self._tail])
        firsts = [next(cell for cell in row if cell is not None) for row in end.rows()]
        n = len(firsts)
        while n > 1 and re.match(_SUMMARY, firsts[n - 1]):
            n -= 1
        if is_label(firsts[n - 1]):
            return end.head(n)
        return end.head(n + 1) if n < len(firsts) and is_label(firsts[n]) else end

    def _settle_labels(self, labels: pl.DataFrame, last: int) -> None:
        outer = pl.col(ROW).is_in([self._first, last]) & (pl.len() == 1)
        sure = (pl.col("sparse").all() | (pl.col("exact") & outer)).over("label")
        asked = (pl.col("exact") | (pl.col(ROW) == last)) & (self.choice == "drop")
        rows = labels.with_columns(total=sure | asked).filter(~pl.col(ROW).is_in(self.dropped))
        if (unsure := rows.filter("exact", ~pl.col("total"))).height:
            raise FileError(
                f"row {unsure[0, ROW]} of {self.name} has {unsure[0, 'label']!r}, and may be a row "
                f"of totals. Say which with {flag('totals', 'drop', 'keep')}"
            )
        if (totals := rows.filter("total")).height:
            self._drop(totals[ROW].to_list(), f"it has {totals[0, 'label']!r}")
        alone = labels.filter(pl.col("label").is_unique(), pl.col(ROW) == last)
        if (
            alone.height
            and last not in self.dropped
            and re.search(f"(?i){_TOTALS}", alone[0, "label"])
        ):
            warn(
                f"the last row of {self.name} has {alone[0, 'label']!r}, but no sums, so it is "
                f"kept. If it is one of totals, give {flag('totals', 'drop')}"
            )

    def _summed(self, rows: Kept, words: dict[int, str], last: int) -> list[int]:
        """The rows that add up others, among the last and those with a label or an empty one."""
        if not (marks := numbers_in(self._tail.drop(ROW))):
            return []
        if rows.height > _REPORT_ROWS:
            return [last] * self._ends_in_sums(rows, marks, {*words, last}, last)
        table = pl.concat(self.left(rows)).filter(pl.col(ROW) <= last)
        values, numbers = values_of(table, marks), table[ROW].to_numpy()
        texts = (each for each in table.drop(ROW, *marks) if 2 * each.count() > len(each))
        worded = np.isin(numbers, list(words))
        blank = np.any([worded & False, *(each.is_null().to_numpy() for each in texts)], axis=0)
        unnamed, found = np.flatnonzero(blank & ~worded), np.zeros(len(numbers), dtype=bool)
        places = np.flatnonzero(worded | blank)
        for start, at in zip(np.append(0, places + 1), places, strict=False):
            found[at] = _adds_up(values[at], values[start:at], words.get(numbers[at], ""))
        if found[unnamed].sum() < 0.7 * len(unnamed):  # Some agree by chance.
            found[unnamed] = False
        exact = [re.match(_EXACT, words.get(number, "")) is not None for number in numbers[places]]
        data = ~found
        data[places[exact]] = data[-1] = False
        found[-1] |= _adds_up(values[-1], values[data], words.get(last, "" if blank[-1] else None))
        return [int(each) for each in numbers[found]]

    def _ends_in_sums(self, rows: Kept, marks: dict[str, str], others: set[int], last: int) -> bool:
        *before, row = values_of(self._tail.filter(pl.col(ROW) <= last), marks)
        if not (np.abs(row) > 10 * np.nanmedian(np.abs(before), axis=0)).any():
            return False
        kept = (batch.filter(~pl.col(ROW).is_in(list(others))) for batch in self.left(rows))
        sums = np.array([np.nansum(values_of(batch, marks), axis=0) for batch in kept])
        return matches(row, np.vstack([sums, sums]) / 2, labelled=False)[0] > 0


def _adds_up(row: Array, above: Array, label: str | None) -> bool:
    """`label` is a word for totals, or is empty, or is None for any other."""
    sums, means = matches(row, above, labelled=bool(label))
    if label and re.search(_OF_MEANS, label):
        return means > 0 and 2 * (sums + means) >= np.isfinite(row).sum()
    if label:
        return sums > 0 and (len(above) > 1 or sums == np.isfinite(row).sum())
    if len(above) < (2 if label == "" else 3):
        return False
    return sums > 1 or (sums == 1 and (means > 0 or len(above) >= (4 if label == "" else 8)))
