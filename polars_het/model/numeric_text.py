"""Text that is really numbers or dates: what it looks like, and how to parse it without loss."""

import polars as pl

_DIGITS = r"[.,]?\d[\d.,_'’\s]*([eE][-+−]?\d+)?"
_NUMBER = rf"^\s*[-+−–(]?\s*\p{{Sc}}?\s*[-+−–]?{_DIGITS}\s*[%\p{{Sc}}]?[-)]?\s*$"
_MEASURE = rf"^\s*([A-Z]{{3}}\s|[<>≤≥~]\s*)?[-+−]?{_DIGITS}\s*[\p{{L}}°%/²³*$]{{0,8}}\.?\s*$"
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    r"oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DAY, _YEAR, _GAP = r"\d\d?(st|nd|rd|th|\.)?", r"'?\d\d(\d\d)?", r"[-/.,\s]*"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(\s*[ap]\.?m\.?)?|\d\d?\s*[ap]m"
_DAYS = [
    r"\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\s?\d\d?[-/.]\s?\d{2,4}|\d\d?[-/]\d{4}|\d{8}T\d{4,6}Z?",
    f"{_DAY}{_GAP}(of )?{_MONTH}({_GAP}{_YEAR})?",
    f"{_MONTH}{_GAP}({_DAY}{_GAP})?({_YEAR}|{_DAY})",
    rf"\d{{4}}{_GAP}{_MONTH}({_GAP}{_DAY})?",
    r"\d{4}[-\s]?([qh]\d|[mw]\d\d?)|q\d[-/\s]?\d{4}|\d{4}年\d\d?月(\d\d?日)?",
]
_DATE = (
    r"(?i)^\s*((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    rf"({'|'.join(_DAYS)}|{_CLOCK})((T|[,:\s]+(at )?)({_CLOCK}).*)?\s*$"
)
_MARKER = r"(?i)^\s*([-–—.?*]*|#?n[./]?a\.?|<na>|nan|null|none|nil|missing|\\n|#[a-z/0]+[!?])\s*$"
_INFINITE = r"(?i)^\s*[-+]?inf(inity)?\s*$"
_EXAMPLES = 3

# What stops a cast, as a pattern, a name, and the step that removes it.
_OBSTACLES = [
    (r"[−–]", "a Unicode minus", '.str.replace_all("[−–]", "-")'),
    (r"^\(.*\)$", "brackets for a negative", r'.str.replace(r"^\((.*)\)$", "-${1}")'),
    (r"\d-$", "a trailing minus", '.str.replace(r"^(.*)-$", "-${1}")'),
    (r"\p{Sc}", "a currency sign", r'.str.replace_all(r"\s*\p{Sc}\s*", "")'),
    (r"%", "a percent sign", r'.str.replace_all(r"\s*%", "")'),
    (r"\d[_'’\s]\d", "a thousands separator", r""".str.replace_all(r"[_'’\s]", "")"""),
]


def _shown(values: pl.Series) -> str:
    return ", ".join(map(repr, values.unique().sort().head(_EXAMPLES)))


def _separators(numbers: pl.Series) -> list[tuple[str, str]]:
    """What the commas and dots stand for."""
    digits = numbers.str.replace_all(r"[^\d.,]", "")
    commas, dots = (digits.filter(digits.str.contains(mark, literal=True)) for mark in ",.")
    drop_dots = '.str.replace_all(".", "", literal=True)'
    if commas.is_empty():
        grouped = dots.str.contains(r"\..*\.").any()
        return [("a dot as thousands separator", drop_dots)] if grouped else []
    if commas.str.contains(r"^[1-9]\d{0,2}(,\d\d)*(,\d{3})+(\.\d*)?$").all():
        cause = "a thousands separator"
        if dots.is_empty() and not commas.str.contains(",.*,").any():
            cause += ' (if it is a decimal comma, replace it with "." instead)'
        return [(cause, '.str.replace_all(",", "")')]
    if dots.str.contains(r"^[1-9]\d{0,2}(\.\d{3})+(,\d*)?$").all():
        return [
            ("a decimal comma", ("" if dots.is_empty() else drop_dots) + '.str.replace(",", ".")')
        ]
    return [("both decimal commas and decimal points, which only you can tell apart", "")]


def parsing_advice(name: str, values: pl.Series) -> str:
    """Why these strings are not numbers yet, and an expression that drops no value."""
    start = f"pl.col({name!r}){'.cast(pl.String)' * (values.dtype != pl.String)}"
    values = values.cast(pl.String).drop_nulls().unique()
    stripped = values.str.strip_chars()
    failing = values.filter(values.cast(pl.Float64, strict=False).is_null())
    is_marker = stripped.str.contains(_MARKER)
    is_number = (stripped.str.contains(_NUMBER) | stripped.str.contains(_INFINITE)) & ~is_marker
    numbers, markers = stripped.filter(is_number), stripped.filter(is_marker).unique().sort()
    found = [] if stripped.equals(values) else [("spaces around values", ".str.strip_chars()")]
    if len(markers):
        found.append(("markers of missing values", f".replace({markers.to_list()!r}, None)"))
    found += [(why, step) for shape, why, step in _OBSTACLES if numbers.str.contains(shape).any()]
    found += _separators(numbers)
    others = stripped.filter(~is_number & ~is_marker)
    if len(others):
        units = others.str.contains(_MEASURE).all()
        what = "units or currencies, to convert and remove" if units else "other text, to replace"
        found.append((f"{what} first: {_shown(others)}", ""))
    cure = f"{start}{''.join(step for _, step in found)}.cast(pl.Float64)"
    if failing.is_empty():
        return f"Its values, such as {_shown(values)}, need only a cast: `{cure}`."
    causes = "; ".join(dict.fromkeys(why for why, _ in found)) or "digits in an unknown format"
    examples = failing.filter(~failing.str.contains(_MARKER)).unique().sort().head(_EXAMPLES)
    shown = ", ".join(map(repr, [*examples, *markers.head(_EXAMPLES)]))
    return (
        f"A cast fails on {shown}. Likely cause: {causes}. Parse it with `{cure}`, which raises "
        "on a value that it cannot read, and drops none."
    )


def judge_levels(name: str, values: pl.Series, counts: pl.Series) -> str | None:
    """Raise if a String regressor is numbers. Gives a doubt if it only may be, or is dates."""
    filled = ~values.str.contains(_MARKER)
    total = counts.filter(filled).sum()

    def matching(pattern: str) -> pl.Series:
        return values.str.contains(pattern) & filled

    def most(mask: pl.Series) -> bool:
        return bool(2 * counts.filter(mask).sum() > total)

    dates = matching(_DATE) & ~matching(r"^\s*\d+\.\d+\s*$")
    numbers = matching(_NUMBER) & ~dates
    otherwise = "Cast it to Categorical if dummies are meant."
    if most(numbers):
        raise pl.exceptions.ComputeError(
            f"the regressor {name!r} was read as text, but its values look like numbers, such as "
            f"{_shown(values.filter(numbers))}. {parsing_advice(name, values)} {otherwise}"
        )
    becomes = f"the regressor {name!r} is text and becomes dummies, but"
    if most(dates):
        return (
            f"{becomes} its values look like dates or times, such as {_shown(values.filter(dates))}"
            f". For a trend, parse it, as with `.str.to_date()`. {otherwise}"
        )
    measures = numbers | matching(_MEASURE)
    if most(measures) or values.filter(numbers).n_unique() > max(4, values.n_unique() / 2):
        return (
            f"{becomes} it holds numbers, such as {_shown(values.filter(measures))}. "
            f"{parsing_advice(name, values)} {otherwise}"
        )
    return None
