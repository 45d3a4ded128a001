"""Numbers as they are spelled in text."""

from dataclasses import dataclass, field

import polars as pl

_WIDE = {chr(0xFEE0 + ord(each)): each for each in "0123456789.,+-"}
_UNIT = r"(\p{Sc}|%| [\p{L}°][\p{L}°/²³]{0,5}$|^[A-Z]{3} )"
_GAP = r"[ \u00a0\u202f'’]"
_GROUPS = {".": ",", ",": r"\."}  # the mark of thousands, beside each decimal mark


def _pattern(point: str, group: str) -> str:
    whole = rf"\d*|[1-9]\d{{0,2}}((({group}\d\d)*({group}\d{{3}})+)|({_GAP}\d{{3}})+)"
    return rf"^[-+]?(({whole})({point}\d*)?([eE][-+]?\d+)?|(?i:inf|infinity))$"


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def _bare(text: pl.Series) -> pl.Series:
    """Without a unit, and with an ordinary sign."""
    text = text.str.replace_many(list(_WIDE), list(_WIDE.values())).str.replace_all("[−–]", "-")
    text = text.str.replace(r"^(\p{Sc})\s*-\s*$|^-\s*(\p{Sc})$", "${1}${2}0")  # an accountant's
    text = text.str.replace(rf"\s*{_UNIT}\s*", "").str.strip_chars()
    return text.str.replace(r"^\(\s*(.*?)\s*\)$|^(.*\d)-$", "-${1}${2}")


def _fits(bare: pl.Series, decimal: str) -> pl.Series:
    return bare.str.contains(_PATTERNS[decimal]) & bare.str.contains(r"^[^eE]*(\d|(?i:inf))")


def is_number(text: pl.Series) -> pl.Series:
    bare = _bare(text)
    return _fits(bare, ".") | _fits(bare, ",")


def _digits(bare: pl.Series, decimal: str) -> pl.Series:
    return bare.str.replace_all(rf"{_GAP}|{_GROUPS[decimal]}", "").str.replace(",", ".")


def loosely(text: pl.Series, decimal: str) -> pl.Series:
    """The cells that are numbers under this mark, and null for the others."""
    plain = text.cast(pl.Float64, strict=False)
    if decimal == "." and plain.null_count() == text.null_count():
        return plain
    bare = _bare(text)
    numbers = _digits(bare, decimal).cast(pl.Float64, strict=False)
    return numbers.set(~_fits(bare, decimal).fill_null(False), None)


@dataclass
class Numbers:
    """What a column's cells have shown so far."""

    misfits: dict[str, str] = field(default_factory=dict)  # a cell that rules out a decimal mark
    marks: dict[str, str] = field(default_factory=dict)  # a cell that has a point, or a comma
    units: dict[str, str] = field(default_factory=dict)  # a cell of each, that is not a bare 0
    whole: bool = True
    code: str | None = None  # a cell with a leading zero, or too many digits for a quantity

    def _first(self, found: dict[str, str], key: str, text: pl.Series, mask: pl.Series) -> None:
        if key not in found and mask.any():
            found[key] = text.filter(mask)[0]

    def see(self, text: pl.Series) -> None:
        settled = "," in self.misfits and "" in self.units and "." in self.marks
        if settled and not text.cast(pl.Float64, strict=False).has_nulls():
            return
        integers = text.cast(pl.Int64, strict=False).is_not_null()
        codes = text.str.contains(r"^0\d+$") | (~integers & text.str.contains(r"^-?\d+$"))
        if self.code is None and codes.any():
            self.code = text.filter(codes)[0]
        self._first(self.units, "", text, integers & (text != "0"))
        if (text := text.filter(~integers)).is_empty():
            return
        bare = _bare(text := text.unique(maintain_order=True))
        units = text.str.extract(_UNIT).fill_null("").str.strip_chars()
        for unit in units.unique(maintain_order=True):
            self._first(self.units, unit, text, units == unit)
        self.whole &= not bare.str.contains(r"[eEfF]|(\d\D?){19}").any()
        for mark in _PATTERNS:
            self._first(self.misfits, mark, text, ~_fits(bare, mark))
            self._first(self.marks, mark, text, bare.str.contains(mark, literal=True))

    @property
    def decimals(self) -> list[str]:
        """The decimal marks under which every cell is a number, of one unit."""
        mixed = len(self.units.keys() - {""}) > 1 or self.units.keys() == {"", "%"}
        return [] if mixed else [mark for mark in _PATTERNS if mark not in self.misfits]

    def dtype(self, decimal: str) -> pl.DataType:
        whole = self.whole and decimal not in self.marks and "%" not in self.units
        return pl.Int64() if whole else pl.Float64()

    def parsed(self, text: pl.Series, decimal: str) -> pl.Series:
        dtype = self.dtype(decimal)
        if decimal == "." or not self.marks:
            plain = text.cast(dtype, strict=False)
            if plain.null_count() == text.null_count():
                return plain
        numbers = _digits(_bare(text), decimal).cast(dtype, strict=False)
        return numbers / 100 if "%" in self.units else numbers
