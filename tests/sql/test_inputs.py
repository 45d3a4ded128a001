"""Files, new rows, collations and changing sources in SQL."""

import duckdb
import numpy as np
import polars as pl
import pytest

from tests.support import assert_same, fetched

RANDOM = np.random.default_rng(5)
CLEAN = pl.DataFrame({"x": RANDOM.integers(100, 3000, 60)}).with_columns(
    y=(pl.col("x") / 8 + pl.Series(RANDOM.integers(-80, 80, 60) / 4))
)


def fit(db, path, more=""):
    return fetched(db, f"FROM het_ols('{path}', 'y', ['x']{more})")


def write(path, rows, head="x,y\n"):
    path.write_text(head + "".join(f"{row}\n" for row in rows), encoding="utf-8")
    return path


@pytest.mark.parametrize("suffix", ["csv", "ndjson"])
def test_a_decimal_after_the_sniffed_rows_is_not_rounded(db, tmp_path, suffix):
    x = [*(i % 7 for i in range(30_000)), *(i % 7 + 0.4 for i in range(900))]
    rows = [(value, 5 * value + i % 3) for i, value in enumerate(x)]
    line, head = ("{},{}", "x,y\n") if suffix == "csv" else ('{{"x": {}, "y": {}}}', "")
    path = write(tmp_path / f"late.{suffix}", (line.format(*row) for row in rows), head)
    data = pl.DataFrame(np.array(rows), ["x", "y"])
    assert_same(fit(db, path), data.het.ols("y", "x"))


@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("x;y\r\n", "{};{}\r"),
        ("\ufeffx,y\n", "{},{}"),
        ("Sales\n\nx,y\n", "{},{}"),
        ("x,y\r\n", "{},{}"),
    ],
)
def test_a_file_that_is_only_saved_differently_gives_the_same_rows(db, tmp_path, head, line):
    path = write(tmp_path / "it's.csv", (line.format(*row) for row in CLEAN.rows()), head)
    name = str(path).replace("'", "''")
    table = fetched(db, f"FROM het_augment('{name}', 'y', ['x'])")
    assert_same(table, CLEAN.het.ols("y", "x").het.augment())


@pytest.mark.parametrize(
    ("head", "line", "cause"),
    [
        ("x;y\n", lambda x, y: f"{x:,};{y}".replace(",", "."), "thousands separator"),
        ("x,y\n", lambda x, y: f'"{x:,}",{y}', "thousands := ','"),
        ("x;y\n", lambda x, y: f"{x};{y}".replace(".", ","), "decimal comma"),
        ("Sales,\nx,y\n", lambda x, y: f"{x},{y}", "title row"),
        ("x,y\n", lambda x, y: f"{x},{'NA' if x % 2 else y}", "nullstr"),
        ("x,y\n", lambda x, y: f"{x},${y}", "currency"),
        ("x,y\n1,#DIV/0!\n", lambda x, y: f"{x},{y}", "error value of a spreadsheet"),
        ("x,y\n1,about 1168.5\n", lambda x, y: f"{x},{y}", "a remark"),
        ("x,y\n1,<5\n", lambda x, y: f"{x},{y}", "a bound"),
        ("x,y\n1,１２\n", lambda x, y: f"{x},{y}", "full-width digits"),
        ("x,y\n1,٤٢\n", lambda x, y: f"{x},{y}", "another script"),
        ("x,y\n1,26 Jul 2013\n", lambda x, y: f"{x},{y}", "dateformat"),
        ("x,y\n1,2\n3,4,5\n", lambda x, y: f"{x},{y}", "ragged row"),
        ("x,y,z\n5,1,009,\n", lambda x, y: f"{x},{y},n", "ragged row"),
        ('x,y,z\n1,2,"open\n3,4,n\n5,6,5" x\n', lambda x, y: f"{x},{y},n", "quote that runs"),
        ("x,y,z\n1,2,'tis\n3,4,n\n5,6,dogs'\n", lambda x, y: f"{x},{y},n", "quote that runs"),
        ("z,x,y\nk,1,2\n# c\n#5,3,4\n", lambda x, y: f"k,{x},{y}", "start with #"),
        ("x,y\n1, \n", lambda x, y: f"{x},{y}", "cell of spaces"),
        ("x,y\n1,2\n \n3\n", lambda x, y: f"{x},{y}", "ragged row"),
        ("x,y\n", lambda x, y: f"{x},−{y}", "Unicode minus"),
        ("x,y\n", lambda x, y: f"0{x % 9 + 1}/0{x % 7 + 1}/2024,{y}", "dateformat"),
        ("x,y,z\n1,2,Total\n", lambda x, y: f"{x},{y},a", "totals"),
    ],
)
def test_a_file_that_could_be_misread_names_the_cause(db, tmp_path, head, line, cause):
    with pytest.raises(duckdb.Error, match=cause):
        fit(db, write(tmp_path / "data.csv", (line(*row) for row in CLEAN.rows()), head))


@pytest.mark.parametrize("ends", [["\r\n", "\n", "\r"], ["\n", "\r\n"], ["\n", "\n  \n", "\n"]])
def test_mixed_line_ends_and_lines_of_spaces_lose_no_row(db, tmp_path, ends):
    lines = ["x,y", *(f"{x},{y}" for x, y in CLEAN.rows())]
    text = "".join(line + ends[i % len(ends)] for i, line in enumerate(lines))
    (path := tmp_path / "data.csv").write_bytes(text.encode())
    assert_same(fit(db, path), CLEAN.het.ols("y", "x"))


@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("x,y,z\n", '{},{},"a note, on\ntwo lines, or\nthree"'),
        ("x,y\n", "{},{},"),
        ("z,x,y\n", "#1,{},{}"),
        ("# made by hand\nx,y\n# no unit\n", "{},{}"),
    ],
)
def test_notes_comments_and_a_last_delimiter_are_no_fault(db, tmp_path, head, line):
    path = write(tmp_path / "data.csv", (line.format(*row) for row in CLEAN.rows()), head)
    assert_same(fit(db, path), CLEAN.het.ols("y", "x"))


def test_the_last_extension_says_what_a_file_is(db, tmp_path):
    CLEAN.write_ndjson(path := tmp_path / "d.csv.json")
    assert_same(fit(db, path), CLEAN.het.ols("y", "x"))


def test_a_file_of_new_rows_that_lacks_the_key_says_so(db, tmp_path):
    CLEAN.rename({"x": "x1"}).write_csv(path := tmp_path / "new.csv")
    model = "'panel', 'y', ['x1'], by := ['g']"
    db.execute(f"CREATE TEMP TABLE stored AS FROM het_store({model})")
    for call in (
        f"het_score('stored', '{path}', ['x1'], by := ['g'])",
        f"het_predict({model}, new := '{path}')",
    ):
        with pytest.raises(duckdb.Error, match='has no column "g"'):
            db.execute(f"FROM {call}").fetchall()


@pytest.mark.parametrize("option", ["x", "by", "weights", "absorb"])
def test_a_view_that_reads_a_variable_stops_where_it_is_not_set(db, option):
    given = {"x": "['x1']", option: "getvariable('names')"}
    arguments = ", ".join(f'"{name}" := {value}' for name, value in given.items())
    db.execute(f"""
        SET VARIABLE names = ['year'];
        CREATE TEMP VIEW line AS
            FROM het_ols('panel', 'y', {arguments})""")
    assert db.execute("SELECT min(status) FROM line").fetchall() == [("ok",)]
    db.execute("RESET VARIABLE names")
    with pytest.raises(duckdb.Error, match=r"not set in this session|11 columns"):  # on 1.4
        db.execute("FROM line").fetchall()


def test_text_in_a_table_shows_a_value_and_a_cure(db):
    with pytest.raises(duckdb.Error, match=r"'1,081'.*thousands"):
        db.execute(
            "WITH t AS (SELECT '1,081' AS x, 1 AS y) FROM het_ols('t', 'y', ['x'])"
        ).fetchall()


def predict(db, source, new, by="[]"):
    query = f"""
        WITH old AS (SELECT {source} FROM range(40) AS r(i)), fresh AS (SELECT {new})
        SELECT fitted FROM het_predict('old', 'y', ['x'], by := {by}, new := 'fresh')"""
    return [row[0] for row in db.execute(query).fetchall()]


@pytest.mark.parametrize(("was", "now"), [("DATE", "TIMESTAMP"), ("TIMESTAMP_NS", "DATE")])
def test_dates_and_timestamps_are_converted_to_the_fits_unit(db, was, now):
    source = f"(DATE '2024-01-01' + i::INT)::{was} AS x, 3 + i / 2 AS y"
    assert predict(db, source, f"{now} '2024-03-01' AS x") == pytest.approx([33], rel=1e-9)


@pytest.mark.parametrize("new", ["19800 AS x", "now() AS x", "INTERVAL 1 DAY AS x"])
def test_another_unit_is_an_error(db, new):
    with pytest.raises(duckdb.Error, match="its unit in the fit was date"):
        predict(db, "DATE '2024-01-01' + i::INT AS x, i AS y", new)


@pytest.mark.parametrize(
    ("keys", "new"), [("['01', '1']", "1"), ("['a', 'A']", "'a' COLLATE NOCASE")]
)
def test_predict_never_adds_a_row(db, keys, new):
    try:
        fitted = predict(
            db, f"{keys}[1 + i % 2] AS k, i AS x, i AS y", f"{new} AS k, 1 AS x", "'k'"
        )
    except duckdb.Error as error:
        assert "cast it" in str(error) or "equals several" in str(error)
    else:
        assert new != "1" and len(fitted) == 1


def test_a_collation_joins_the_groups_of_two_keys_or_is_an_error(db):
    db.execute("CREATE TEMP TABLE cased (a VARCHAR COLLATE NOCASE, b INT, y DOUBLE)")
    db.execute("INSERT INTO cased SELECT ['a', 'A'][1 + i % 2], 1, i FROM range(10) AS r(i)")
    query = db.sql("SELECT n_obs FROM het_ols('cased', 'y', by := ['a', 'b'])")
    if duckdb.__version__.startswith("1."):
        with pytest.raises(duckdb.Error, match="collation"):
            query.fetchall()
    else:
        assert query.fetchall() == [(10,)]


@pytest.mark.parametrize(
    "change",
    ["draw() AS x1", "x1 + 1e-3 * draw() AS x1", "floor(9 * draw())::INT AS firm"],
)
def test_any_column_that_changes_between_passes_is_an_error(db, change):
    # Uniform draws that differ from pass to pass, and are the same in every run of the test.
    db.execute("CREATE TEMP SEQUENCE draws")
    db.execute("CREATE TEMP MACRO draw() AS hash(nextval('draws')) / 2e0 ** 64")
    db.execute(f"CREATE TEMP VIEW moving AS SELECT * REPLACE ({change}) FROM panel")
    with pytest.raises(duckdb.Error, match="other rows"):
        fit = "het_ols('moving', 'y', ['x1', 'x2'], cov := 'cluster', cluster := 'firm')"
        db.execute(f"FROM {fit}").fetchall()


def test_too_many_groups_for_a_wide_model_are_refused(db):
    x = [f"x{j}" for j in range(40)]
    columns = ", ".join(f"i + 1e0 AS {name}" for name in x)
    db.execute(f"CREATE TEMP VIEW many AS SELECT i, 1e0 AS y, {columns} FROM range(200000) AS r(i)")
    with pytest.raises(duckdb.Error, match="200 million"):
        db.execute(f"FROM het_ols('many', 'y', {x}, by := 'i')").fetchall()


SIX = ["1,3", "2,5", "3,6", "4,9", "5,10", "6,10"]


@pytest.mark.parametrize(
    "rows",
    [
        [*(f"a,{row}" for row in SIX), ",21,43"],
        [*(f"a,{row}" for row in SIX), "Gesamt,21,43", ",,"],
        ["合計,21,43", *(f"a,{row}" for row in SIX)],
        [*(f"a,{row}" for row in SIX), "Summa,3.5,43"],  # with a mean of x
        [*(f"a,{row}" for row in SIX), "Summe,21,43", "Mittel,3.5,7.17"],
        [*(f"a,{row}" for row in SIX * 2), ",3.5,7.17", ",42,86", ",12,12"],
        [*(f"a,{row}" for row in SIX), "Teil,21,43", "a,1,1", "a,2,3", "Teil,3,4", "Gesamt,24,47"],
        ["a,-1,0.1", "a,2,-0.7", "a,4,0.2", ",5,-0.4"],
    ],
)
def test_a_row_of_totals_is_known_by_its_numbers(db, tmp_path, rows):
    with pytest.raises(duckdb.Error, match="row of totals"):
        fit(db, write(tmp_path / "data.csv", rows, "name,x,y\n"))


@pytest.mark.parametrize(
    "rows", [["1,2", "2,4", "3,6"], ["1,3", "1,5", "2,4", "4,7", "8,9", "16,8"], ["0,0"] * 5]
)
def test_rows_that_add_up_by_chance_are_fitted(db, tmp_path, rows):
    assert fit(db, write(tmp_path / "data.csv", rows))["n_obs"][0] == len(rows)


@pytest.mark.parametrize("use", ["['x', het_category('code', 3)]", "['x'], \"by\" := ['code']"])
def test_codes_that_are_one_number_are_refused(db, tmp_path, use):
    header = "code,x,y\n"

    def query(*codes):
        rows = [f"{code},{row}" for code in codes for row in SIX]
        return f"FROM het_ols('{write(tmp_path / 'data.csv', rows, header)}', 'y', {use})"

    assert set(fetched(db, query("1.10", "1.2", "2", "2.0"))["status"]) == {"ok"}
    with pytest.raises(duckdb.Error, match="would make one"):
        fetched(db, query("1.1", "1.10", "1.2"))


FLIGHTS = [f"{['AA', '9E', 'B6', 'UA'][i % 4]},{i},{i * i % 17}" for i in range(24)]


@pytest.mark.parametrize("levels", ["4", "['AA', '9E', 'B6', 'UA']"])
@pytest.mark.parametrize(("title", "name"), [("", "carier"), ("Flights,,\n", "carrier")])
def test_a_category_that_a_file_lacks_is_named(db, tmp_path, title, name, levels):
    path = write(tmp_path / "data.csv", FLIGHTS, f"{title}carrier,x,y\n")
    with pytest.raises(duckdb.Error, match="has no column"):
        fetched(db, f"FROM het_ols('{path}', 'y', ['x', het_category('{name}', {levels})])")


def test_a_files_text_regressor_is_a_category_to_fit_and_a_name_to_score(db, tmp_path):
    path = write(tmp_path / "data.csv", FLIGHTS, "carrier,x,y\n")
    with pytest.raises(duckdb.Error, match=r"het_category\('carrier', levels\)") as caught:
        fetched(db, f"FROM het_ols('{path}', 'y', ['x', 'carrier'])")
    assert "nullstr" not in str(caught.value)
    live = pl.read_csv(path).het.ols("y ~ x + carrier")
    db.register("stored", live.het.store().to_arrow())
    scored = fetched(db, f"FROM het_score('stored', '{path}', ['x', 'carrier'])")
    assert_same(scored, live.het.augment().select("fitted"))
    path = write(tmp_path / "new.csv", ["AA,1", "UA,n/a"], "carrier,x\n")
    with pytest.raises(duckdb.Error, match=r'column "x".*nullstr'):
        fetched(db, f"FROM het_score('stored', '{path}', ['x', 'carrier'])")
