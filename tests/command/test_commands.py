"""The command gives what the library gives, and says in a line what is wrong."""

import os
import pty
import subprocess
import sys
from pathlib import Path

import duckdb
import openpyxl
import polars as pl
import pytest

import polars_het as het
from tests.command.rows import assert_same, sales
from tests.support.databases import SQLite

pytestmark = pytest.mark.filterwarnings("default::polars_het.HetWarning")
ROWS, MODEL = sales(), "units ~ price"
FIT = ["fit", MODEL, "sales.csv", "--by", "store"]
HET = [sys.executable, "-m", "polars_het"]


@pytest.fixture(autouse=True)
def files(het_):
    ROWS.write_csv("sales.csv")


@pytest.mark.parametrize(
    "flags, verb, options",
    [
        ("", "robust_se", {}),
        ("--cov classical --level 0.9", "ols", {"level": 0.9}),
        ("--cluster day --cov cr2", "ols", {"cov": het.Cluster("day", kind="CR2")}),
        ("--weights price --absorb brand", "robust_se", {"weights": "price", "absorb": "brand"}),
        ("--time day --half-life 9d", "robust_se", {"weights": het.Decay("day", "9d")}),
        ("--cov driscoll-kraay --time day", "ols", {"cov": het.DriscollKraay("day")}),
        ("--estimator fgls --z cost --method ml", "fgls", {"z": "cost", "method": "ml"}),
        ("--estimator gls --random-effects day", "gls", {"omega": het.RandomEffects("day")}),
        ("--estimator quantile --q 0.1 --q 0.9", "quantile", {"q": [0.1, 0.9]}),
        ("--estimator poisson", "poisson", {}),
        ("--estimator tweedie --power 1.5", "tweedie", {"power": 1.5}),
    ],
)
def test_fit_gives_the_verbs_table(het_, flags, verb, options):
    run = het_(*FIT, *flags.split())
    assert_same(run.table, getattr(ROWS.het, verb)(MODEL, by="store", **options))
    assert run.err.endswith("4 groups: 4 ok\n" if verb == "quantile" else "2 groups: 2 ok\n")


def test_logit_and_instruments(het_):
    for verb, model in {"logit": "sold ~ price", "iv": "units ~ [price ~ cost]"}.items():
        run = het_("fit", model, "sales.csv", "--estimator", verb)
        assert_same(run.table, getattr(ROWS.het, verb)(model))


@pytest.mark.parametrize(
    "verb", ["bp", "white", "goldfeld_quandt", "brown_forsythe", "koenker_bassett", "diagnose"]
)
def test_each_test(het_, verb):
    run = het_("test", *FIT[1:], "--test", verb)
    assert_same(run.table, getattr(ROWS.het, verb)(MODEL, by="store"))


def test_store_score_and_sql(het_):
    assert het_(*FIT, "--estimator", "fgls", "--calibrate", "--store", "m.parquet").code == 0
    fit = ROWS.het.fgls(MODEL, by="store").het.calibrate()
    run = het_("score", "m.parquet", "sales.csv", "--interval", "prediction", "--level", 0.8)
    assert_same(run.table, fit.het.predict(ROWS, "prediction", level=0.8))
    assert "960 rows, of which 0 have no prediction" in run.err
    assert_same(
        het_("score", "m.parquet", "sales.csv", "--anomalies").table, fit.het.anomalies(ROWS)
    )
    query = het_("sql", "m.parquet", "--source", "ROWS", "--dialect", "duckdb").out
    assert query == het.restore(pl.read_parquet("m.parquet")).het.to_sql("ROWS") + "\n"
    assert duckdb.sql(query).pl()["fitted"].mean() == pytest.approx(ROWS["units"].mean(), 0.01)
    assert het_("sql").out == het.sql.script()


def test_only_anomalies_are_listed(het_):
    het_(*FIT, "--store", "m.parquet")
    ROWS[:50].with_columns(pl.col("units") + 99 * (pl.row_index() == 7)).write_csv("today.csv")
    run = het_("score", "m.parquet", "today.csv", "--anomalies", "--below", 1e-4, "--alert")
    assert run.code == 4 and run._replace(code=0).table["price"].to_list() == [ROWS[7, "price"]]


def test_a_key_that_was_text_stays_text(het_):
    coded = ROWS.with_columns(pl.col("store").replace({"Oslo": "007", "Zürich": "12"}))
    coded.write_csv("sales.csv"), coded.filter(store="12").write_csv("today.csv")
    het_(*FIT, "--store", "m.parquet")
    assert not het_("score", "m.parquet", "today.csv").table["fitted"].has_nulls()


def test_other_sources(het_):
    expected = het_(*FIT).table
    SQLite("shop.db").put("sales", ROWS)
    ROWS.rename(str.upper).write_parquet("upper.parquet")
    sources = [["sqlite:///shop.db", "--table", "sales"], ["upper.parquet"], ["sal*.csv"]]
    for source in [*sources, ["shop.db", "--query", "SELECT * FROM sales"]]:
        assert_same(het_("fit", MODEL, *source, "--by", "store").table, expected)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "arrow", "ndjson", "json", "xlsx"])
def test_an_output_reads_back(het_, suffix):
    assert het_(*FIT, "-o", f"out.{suffix}")[:2] == (0, "")
    assert_same(het.read(f"out.{suffix}").collect(), het_(*FIT).table)
    assert sorted(os.listdir()) == [f"out.{suffix}", "sales.csv"]


def test_text_cannot_become_a_formula(het_):
    keys = ["+1", "-2+3", "=1+1", "@SUM(A1)", "\t=1", "{=1+1}", " =1"]
    ROWS.with_columns(**{"=key": pl.Series(keys * 140)[:960]}).write_parquet("odd.parquet")
    call = ["fit", "units ~ 1", "odd.parquet", "--by", "=key"]
    het_(*call, "-o", "safe.csv"), het_(*call, "-o", "raw.csv", "--raw")
    safe = pl.read_csv("safe.csv", infer_schema=False)["'=key"]
    assert set(safe) == {key if key[0] == "{" else f"'{key}" for key in keys}
    assert Path("raw.csv").read_bytes().decode() == het_(*call).out
    assert set(pl.read_csv("raw.csv", infer_schema=False)["=key"]) == set(keys)
    het_(*call, "-o", "safe.xlsx"), het_(*call, "-o", "raw.xlsx", "--raw")
    safe, raw = (openpyxl.load_workbook(f"{name}.xlsx").active["A"] for name in ("safe", "raw"))
    assert {(cell.value, cell.data_type) for cell in safe} == {(k, "s") for k in [*keys, "=key"]}
    assert "f" in {cell.data_type for cell in raw}


def test_a_failure_leaves_the_old_file(het_, monkeypatch):
    Path("out.csv").write_text("old")

    def full(batches, file, separator):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("polars_het.command.outputs._delimited", full)
    run = het_(*FIT, "-o", "out.csv")
    assert run.code == 1 and "No space" in run.err
    assert Path("out.csv").read_text() == "old" and len(os.listdir()) == 2


def test_strict(het_):
    pl.concat([ROWS, ROWS[:1].with_columns(store=pl.lit("new"))]).write_csv("sales.csv")
    assert het_(*FIT).code == 0
    run = het_(*FIT, "--strict")
    assert run.code == 3 and "3 groups: 2 ok, 1 too_few_rows" in run.err and "new" in run.out


@pytest.mark.parametrize(
    "arguments, code, text",
    [
        (["fit", "units ~ prise", "sales.csv"], 2, "price"),
        (["fit", "units ~ (", "sales.csv"], 2, "formula"),
        (["fit", "units", "sales.csv"], 2, "FORMULA"),
        (["fit", MODEL, "none.csv"], 2, "no file"),
        ([*FIT, "--q", "0.5"], 2, "--q does not go with ols"),
        ([*FIT, "--cov", "HC3", "--cluster", "day"], 2, "--cluster takes"),
        ([*FIT, "-o", "out.pdf"], 2, "must end in"),
        ([*FIT, "-o", "sales.csv"], 2, "files of their own"),
        ([*FIT, "--estimator", "logit", "--calibrate", "--store", "m.parquet"], 2, "logit"),
        (["fit", MODEL, "dirty.csv"], 1, "'about 3' among its numbers"),
        (["fit", "price ~ units", "dirty.csv"], 1, "--null 'about 3'"),
        (["fit", "units ~ day", "dirty.csv"], 1, "--date-order"),
        (["fit", "store ~ units", "sales.csv"], 1, "must be numeric"),
        (["fit", "units ~ 1", "dirty.csv", "--by", "code"], 1, "--type code=text"),
        (["fit", MODEL, "empty.csv"], 1, "has no rows"),
        (["score", "sales.csv", "sales.csv"], 1, "not a fit"),
        (["fit", MODEL, "postgresql://me:hunter2%@/db?host=/none", "--table", "t"], 1, "***"),
        ([*FIT, "postgresql://me:hunter2@/db"], 2, "***"),
        (["fit", MODEL, "mysql://me:hunter2@/db", "--table", "t"], 2, "postgresql://"),
    ],
)
def test_a_mistake_gets_a_line_and_an_exit_code(het_, arguments, code, text):
    Path("dirty.csv").write_text(
        "units,price,day,code\n1,2,1/2/2024,1.1\n2,about 3,1/3/2024,1.10\n4,5,1/4/2024,2\n"
    )
    Path("empty.csv").write_text("units,price\n")
    run = het_(*arguments)
    assert (run.code, run.out) == (code, "") and text in run.err
    assert "Traceback" not in run.err and "hunter2" not in run.err


def test_help_and_version(het_):
    assert het_("--version").out.startswith("het 0.")
    for command in ("fit", "test", "score", "update", "drift", "sql"):
        assert f"het {command} " in het_(command, "--help").out.partition("\n")[2]


def test_a_pipe_in_and_a_terminal_out():
    ours, terminal = pty.openpty()
    call = [*HET, "fit", MODEL, "-"]
    subprocess.run(call, input=ROWS.write_csv().encode("utf-16"), stdout=terminal, check=True)
    assert "price " in (shown := os.read(ours, 4096).decode()) and "," not in shown
    os.close(ours), os.close(terminal)


def test_a_dot_uses_every_column_so_none_may_be_in_doubt(het_):
    Path("a.csv").write_text("y,x\n" + "".join(f'{i % 3},"{i},{i}00"\n' for i in range(1, 9)))
    named, dotted = (het_("fit", formula, "a.csv") for formula in ("y ~ x", "y ~ ."))
    assert dotted == named and named.code == 1 and "--decimal" in named.err
