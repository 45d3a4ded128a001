"""`het.read` gives the clean file's rows, or says what is ambiguous."""

import gzip
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import polars_het as het

pytestmark = pytest.mark.filterwarnings("ignore:row . of", "ignore:row .. of")
_random = np.random.default_rng(0)
ROWS = pl.DataFrame(
    {
        "store": _random.choice(["Zürich", "São Paulo", "NA"], 30),
        "day": [date(2024, 1, 1) + timedelta(i) for i in range(30)],
        "price": [None, *_random.uniform(2, 9, 29).round(2)],
        "units": _random.integers(900, 5000, 30),
        "profit": _random.normal(500, 1500, 30).round(1),
    }
)
SUMS = ",".join(f"{ROWS[name].sum():.2f}" for name in ROWS.columns[2:])


def saved(separator=",", *, day="%Y-%m-%d", number=str, null="", cell="{}".format):
    def spelled(value):
        if isinstance(value, date):
            return value.strftime(day)
        return null if value is None else value if isinstance(value, str) else number(value)

    lines = [ROWS.columns, *([spelled(value) for value in row] for row in ROWS.rows())]
    return "".join(separator.join(map(cell, line)) + "\n" for line in lines)


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


CLEAN = saved()
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "clean": CLEAN,
    **{f"separator {each!r}": saved(each) for each in ";\t|"},
    **{each: CLEAN.encode(each) for each in ("utf-8-sig", "cp1252", "utf-16", "utf-16-be")},
    **{
        f"lines end in {each!r}": CLEAN.replace("\n", each)
        for each in ("\r\n", "\r", "\n\n", ",\n")
    },
    **{f"null as {each}": saved(null=each) for each in ("n/a", "NaN", "#DIV/0!", "NULL")},
    **{
        f"dates as {each}": saved(";", day=each)
        for each in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%Y/%m/%d", "%d-%b-%y", "%a, %B %d, %Y")
    },
    "zipped": gzip.compress(CLEAN.encode()),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "decimal commas": saved(";", number=lambda v: str(v).replace(".", ",")),
    "thousands points": saved(";", number=german),
    "thousands spaces": saved(";", number=lambda v: german(v).replace(".", "\u00a0")),
    "quoted decimal commas": saved(number=lambda v: str(v).replace(".", ","), cell='"{}"'.format),
    "accounts": saved("\t", number=lambda v: f"${v:,}" if v >= 0 else f"(${-v:,})"),
    "spaces": saved(cell=" {} ".format),
    "spaces before quotes": saved(", ", number="{:,}".format, cell='"{}"'.format),
    "a title": "Sales; all stores\n\n" + CLEAN,
    "a padded title": "Sales,,,,\nExported:,2024-02-01,,,\n,,,,\n" + CLEAN,
    "a sep line": "sep=;\n" + saved(";"),
    "two headers": "Keys,Keys,Values,Values,Values\n" + CLEAN,
    "units": f"{HEADER}\n,,EUR,pieces,EUR\n{BODY}",
    "a repeated header": CLEAN.replace("\nNA", f"\n{HEADER}\nNA", 1),
    "blank rows": CLEAN.replace("\nNA", "\n,,,,\n   \nNA"),
    "notes": CLEAN + "\nSource: the tills\n",
    "totals": CLEAN + f"Total,,{SUMS}\n",
    "totals under the dates": CLEAN + f",Grand total:,{SUMS}\nAverage,,1,2,3\n",
    "totals on top": f"{HEADER}\nTOTAL,,{SUMS}\n{BODY}",
    "totals with no label": CLEAN + f",,{SUMS}\n",
    "totals in Finnish": CLEAN + f"Yhteensä,kaikki,{SUMS}\n",
    "a total of one column": CLEAN + f",,,{ROWS['units'].sum()},\n",
    "a mean among the sums": CLEAN
    + f"All stores,,{ROWS['price'].mean():.2f},{ROWS['units'].sum()},\n",
    "a count in the label": CLEAN + f"** Total (3 stores) **,2024-02-01,{SUMS}\n",
    "a note with a comma": CLEAN + "NB: prices include VAT, and deposit\n",
    "subtotals": CLEAN.replace("\nNA", "\nSubtotal,,1,2,3\nNA"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="sales [1].CSV", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return het.read(tmp_path / name, **options).collect()

    return read


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_rows(form, read):
    assert_frame_equal(read(FORMS[form]), ROWS, check_exact=True)


@pytest.mark.parametrize(
    "text, flag, options, expected",
    [
        ("a;b\nx;1.234\ny;12\n", "--decimal", {"decimal": ","}, [1234, 12]),
        ("a;b\nx;1,234\ny;2,500\n", "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ('a,b\nx,"1,234"\ny,7\n', "--decimal", {"decimal": "."}, [1234, 7]),
        ("a,b\n1,01/02/2024\n", "--date-order", {"date_order": "mdy"}, [date(2024, 1, 2)]),
        (
            "a,b\n1,24/01/02\n2,24/01/03\n",
            "--date-order",
            {"date_order": "ymd"},
            [date(2024, 1, 2), date(2024, 1, 3)],
        ),
        ("a,b\nShell,1\nTotal,2\nBP,4\nTotal,3\n", "--totals", {"totals": "keep"}, [1, 2, 4, 3]),
        ("a,b\nShell,1\nTotal,2\nBP,4\nTotal,3\n", "--totals", {"totals": "drop"}, [1, 4]),
        ("1,2\n3,4\n", "--skip-rows 0", {"skip_rows": 0}, [4]),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text, flag, options, expected, read):
    with pytest.raises((ValueError, pl.exceptions.ComputeError), match=flag):
        read(text)
    assert read(text, **options).to_series(1).to_list() == expected


def test_an_ambiguous_column_stops_only_what_needs_it(tmp_path):
    (path := tmp_path / "a.csv").write_text("day,y\n01/02/2024,1\n01/03/2024,3\n")
    assert het.read(path).het.ols("y").collect()["estimate"].item() == 2


@pytest.mark.parametrize(
    "cells, options, expected",
    [
        (["007", "12"], {}, ["007", "12"]),
        (["007", "12"], {"types": {"b": "number"}}, [7, 12]),
        (["7", "12"], {"types": {"b": "text"}}, ["7", "12"]),
        (["9007199254740993", "1"], {}, [2**53 + 1, 1]),
        (["9223372036854775809", "1"], {}, ["9223372036854775809", "1"]),
        (["5%", "12.5%"], {}, [0.05, 0.125]),
        (["5%", "0"], {}, [0.05, 0]),
        (["$ 5.00", "$ -"], {}, [5, 0]),
        (["2024-01-31 10:00:00 UTC"], {}, [datetime(2024, 1, 31, 10, tzinfo=UTC)]),
        (["Anna", "Bob", "Max"], {}, ["Anna", "Bob", "Max"]),
        (["Colgate", "Colgate Total", "Crest"], {}, ["Colgate", "Colgate Total", "Crest"]),
        (["$5", "€5"], {}, ["$5", "€5"]),
        (["1.2.10", "1.3.11"], {}, ["1.2.10", "1.3.11"]),
        (["5", "6", "about 7"], {}, ["5", "6", "about 7"]),
        (["5", "6", "-999"], {"null": "-999"}, [5, 6, None]),
        (["TRUE", "false", "n/a"], {}, [True, False, None]),
        (["Total Wine", "None", "n/a"], {}, ["Total Wine", "None", None]),
        (["45292", "45293"], {"types": {"b": "date"}}, [date(2024, 1, 1), date(2024, 1, 2)]),
        (["20240131"], {"types": {"b": "date"}}, [date(2024, 1, 31)]),
        (["1/31/2024 12:05 AM"], {}, [datetime(2024, 1, 31, 0, 5)]),
        (["2024-01-31T10:00+02:00"], {}, [datetime(2024, 1, 31, 8, tzinfo=UTC)]),
        (['5" pipe', "x"], {}, ['5" pipe', "x"]),
    ],
)
def test_the_type_of_a_column(cells, options, expected, read):
    text = "a,b\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))
    assert read(text, **options)["b"].to_list() == expected


def test_a_late_cell_has_its_say(read, monkeypatch):
    monkeypatch.setattr("polars_het.sources.files.delimited._BLOCK", 2**12)
    monkeypatch.setenv("POLARS_HET_MEMORY", "0")
    found = read("day;y\n" + "01/02/2024;1.500\n" * 3000 + "13/02/2024;2,5\n02/02/2024;1\n")
    assert found.row(0) == (date(2024, 2, 1), 1500.0) and found.height == 3002


@pytest.mark.parametrize(
    "content, cause",
    [
        ("", "is empty"),
        (CLEAN + "Oslo,2024-02-01,4", "line 32 .* has 3 fields"),
        (CLEAN + "Oslo, Norway,2024-02-01,4,5,6\n", "has 6 fields"),
        (CLEAN.replace("\nNA", '\n"NA', 2), "quotation mark"),
        (CLEAN + "Osl", "has 1 fields"),
        ("a,a\n1,2\n", "two columns named"),
        (CLEAN.encode() + BODY.encode("cp1252"), "partly UTF-8"),
    ],
    ids=range(7),
)
def test_a_broken_file_raises(content, cause, read):
    with pytest.raises(ValueError, match=cause):
        read(content)


@pytest.mark.parametrize("label", ["{} Ergebnis", "{} Total", "Total for {}", "Total", ""])
def test_subtotals_are_known_by_their_sums(label, read):
    text = (
        "store;price;units\nA;1,5;10\nA;1,6;12\n{};3,1;22\nB;1,7;9\nB;1,2;5\n{};2,9;14\nAll;6;36\n"
    )
    assert read(text.format(*map(label.format, "AB")))["units"].to_list() == [10, 12, 9, 5]


@pytest.mark.parametrize(
    "last", ["Total (5 stores),1.6,50", ",1.6,50", "Region,8.1,50", "Mean,1.6,10"]
)
def test_a_last_row_of_sums_or_means(last, read):
    rows = "store,price,units\nA,1.2,14\nB,1.4,12\nC,1.6,10\nD,1.8,9\nE,2.1,5\n"
    assert read(rows + last).height == 5


def test_the_sums_of_a_long_file(read, monkeypatch):
    monkeypatch.setattr("polars_het.sources.files.totals._REPORT_ROWS", 10)
    assert_frame_equal(read(FORMS["totals in Finnish"]), ROWS)
    assert_frame_equal(read(CLEAN), ROWS)


def test_a_title_as_wide_as_the_table(read):
    assert read("Report,Sales\nx,y\n1,2\n2,5\n").columns == ["x", "y"]
    assert read("x,y\n(kg),(m)\n1,2\n2,5\n").columns == ["x", "y"]


def test_files_with_other_decimal_marks_are_not_mixed(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1.250,2\n2.125,5\n")
    (tmp_path / "b.csv").write_text("X;Y\n1,5;3\n2,5;5\n")
    assert het.read(tmp_path).select("y").collect().height == 4
    with pytest.raises((ValueError, pl.exceptions.ComputeError), match="differ in their separator"):
        het.read(tmp_path).collect()


def test_a_last_row_that_only_is_large_stays(read):
    assert read("x,y\n1,2\n2,3\n3,5\n6,11\n").height == 4


def test_folders_and_patterns_of_each_format(tmp_path):
    for suffix, write in {
        "csv": "csv",
        "parquet": "parquet",
        "arrow": "ipc",
        "jsonl": "ndjson",
    }.items():
        (folder := tmp_path / suffix).mkdir()
        getattr(ROWS[:10], f"write_{write}")(folder / f"a.{suffix}")
        getattr(ROWS[10:, ::-1], f"write_{write}")(folder / f"b.{suffix}")
        (folder / "_SUCCESS").touch()
        for source in (folder, folder / f"*.{suffix}"):
            assert_frame_equal(het.read(source).collect(), ROWS)


def test_a_workbook(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "sales.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Made by the tills")
        sheet = book.add_worksheet("Sales")
        sheet.write(0, 1, "Sales")
        sheet.write_row(2, 1, ["store", "share"])
        sheet.merge_range(3, 1, 5, 1, "Oslo")
        sheet.write_column(3, 2, [1.234, 2.345, 1 / 3])
        sheet.write_row(6, 1, ["Total", 3.9])
    assert het.read(path).collect().rows() == [("Oslo", v) for v in (1.234, 2.345, 1 / 3)]
    with pytest.raises(ValueError, match="Sales"):
        het.read(path, sheet="Sale")
