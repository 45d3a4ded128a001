"""Names stay text, any relation can be the source, and a bad call says what is wrong."""

import re

import duckdb
import polars as pl
import pytest

from tests.support import assert_same, assert_status, fetched
from tests.support.engines.sql import literal, quoted

MODEL = "'panel', 'y', ['x1', 'x2']"


def table(db, query):
    return fetched(db, query)


@pytest.fixture(scope="module")
def expected(database):
    return table(database, f"FROM het_ols({MODEL}, by := ['g'])")


def test_names_that_look_like_sql_or_templates_are_never_run(db):
    y, g, w = 'y") FROM panel; DROP TABLE panel; --', "g'; SELECT error('ran')", "{k: #} -- if k"
    x = ["error('ran')", "a\nb $$ {rows} whitened(x) \\1 @~"]
    columns = zip(["y", "g", "w", "x1", "x2"], [y, g, w, *x], strict=True)
    renamed = ", ".join(f"{old} AS {quoted(new)}" for old, new in columns)
    db.execute(f"CREATE TEMP TABLE odd AS SELECT {renamed} FROM panel")
    options = f"by := {literal([g])}, weights := {literal(w)}, degree := 2"
    got = table(db, f"FROM het_variance_model('odd', {literal(y)}, {literal(x)}, {options})")
    plain = table(db, f"FROM het_variance_model({MODEL}, by := 'g', weights := 'w', degree := 2)")
    assert got.columns[0] == g
    assert got["term"].to_list()[:5] == ["Intercept", *x, f"{x[0]}^2", ":".join(x)]
    assert_same(got, plain.drop("g", "term"))


def test_a_prefix_is_never_run(db):
    prefix = "\", error('ran') AS \"{k}"
    got = table(db, f"FROM het_augment({MODEL}, prefix := {literal(prefix)})")
    assert got.columns[-1] == prefix + "weight"


@pytest.mark.parametrize("name", ["fit", "result", "model_rows", "ls_rows", "source"])
def test_a_cte_may_have_the_name_of_a_stage(db, expected, name):
    query = f"WITH {name} AS (FROM panel) FROM het_ols('{name}', 'y', ['x1', 'x2'], by := ['g'])"
    assert_same(table(db, query), expected)


def test_the_source_may_be_qualified_quoted_or_a_file(db, expected, tmp_path):
    path = tmp_path / "panel.parquet"
    db.execute(f"""CREATE TEMP VIEW "my panel" AS FROM panel; COPY panel TO '{path}'""")
    for source in ["memory.main.panel", '"my panel"', str(path)]:
        query = f"FROM het_ols({literal(source)}, 'y', ['x1', 'x2'], by := ['g'])"
        assert_same(table(db, query), expected)


def test_arguments_may_be_parameters_and_variables(db, expected):
    db.execute("SET VARIABLE regressors = ['x1', 'x2']")
    query = "CREATE TEMP TABLE got AS FROM het_ols(?, ?, getvariable('regressors'), by := ?)"
    db.execute(query, ["panel", "y", ["g"]])
    assert_same(table(db, "FROM got"), expected)


def test_a_result_can_be_regressed_in_turn(db, expected):
    got = table(
        db,
        f"""
        WITH slopes AS (FROM het_ols({MODEL}, by := ['g']))
        FROM het_ols('slopes', 'estimate', by := ['term'])
        """,
    )
    means = expected.group_by("term").agg(pl.col("estimate").mean()).sort("term")
    assert_same(got, means.select("estimate", term_by="term"))


def test_a_key_that_differs_from_a_result_column_by_case_gets_the_suffix(db):
    db.execute('CREATE TEMP VIEW keyed AS SELECT *, g AS "Status", 1 AS status_by FROM panel')
    got = table(db, "FROM het_bp('keyed', 'y', ['x1'], by := ['Status', 'status_by'])")
    assert got.columns[:3] == ["Status_by_by", "status_by", "test"]


@pytest.mark.parametrize(
    ("clock", "step"),
    [
        ("DATE '2020-01-01' + 7 * t::INTEGER", "7"),
        ("DATE '2020-01-01' + 7 * t::INTEGER", "'1w'"),
        ("DATE '2020-01-31' + to_months(3 * t::INTEGER)", "'1q'"),
        ("DATE '2020-01-31' + to_months(t::INTEGER)", "INTERVAL 1 MONTH"),
        ("TIMESTAMP '2020-01-01' + to_minutes(90 * t)", "'1h30m'"),
        ("TIMESTAMPTZ '2020-03-01 00:00:00+00' + to_milliseconds(t)", "INTERVAL 1 MILLISECOND"),
        ("4611686018427387904 + t", "1"),
        ("t / 4", "0.25"),
    ],
)
def test_a_step_counts_any_kind_of_time(db, clock, step):
    db.execute(f"CREATE TEMP VIEW timed AS SELECT *, {clock} AS clock FROM panel")
    call = """FROM het_ols(
        'timed', 'y', 'x1', by := 'g', cov := 'newey_west', "time" := {}, step := {})"""
    got = table(db, call.format("'clock'", step))
    assert_status(got, "ok")
    assert_same(got, table(db, call.format("'t'", 1)))


@pytest.mark.parametrize("sample", ["WHERE random() < 0.5", "ORDER BY random() LIMIT 100"])
def test_a_source_that_changes_between_passes_is_refused(db, sample):
    db.execute(f"CREATE TEMP VIEW sampled AS FROM panel {sample}")
    with pytest.raises(duckdb.Error, match=r"other rows on a later pass\. Collect it"):
        table(db, "FROM het_robust_se('sampled', 'y', ['x1'])")


BAD_CALLS = {
    "het_ols('nowhere', 'y')": "nowhere",
    "het_ols('panel', 'y', ['regoin'])": r'(?s)"regoin".*region',
    "het_ols('panel', 'y', by := ['current_user'])": "current_user",
    "het_ols('panel', 'y', weights := 'weight')": "weight",
    "het_ols('panel', 'y', ['x1 + 1'])": r"x1 \+ 1",
    "het_ols('panel', 'region')": '"region" of y is VARCHAR',
    "het_ols('panel', 'y', ['region'])": '"region" of x is VARCHAR.*dummy',
    "het_ols('nested', 'y', ['items'])": r'"items" of x is DOUBLE\[\]',
    "het_ols('panel', 'y', ['x1', 'Y'])": "response 'y' is also among the regressors",
    "het_ols('panel', 'y', ['x1', 'x1'])": "two terms are named 'x1'",
    "het_ols('panel', 'y', ['x1', NULL])": "x must be free of NULLs",
    "het_ols('panel', 'y', NULL)": "x is NULL",
    "het_ols('panel', 'y', by := NULL::VARCHAR[])": "by is NULL",
    "het_ols('panel', ['y', 'z'])": "y must be one value",
    "het_ols('panel', 'y', intercept := false)": "no terms",
    "het_ols('panel', 'y', [het_fitted()])": "only be used in z",
    "het_ols('panel', 'y', range(300)::VARCHAR[])": "301 terms, and the limit is",
    f"het_ols({MODEL}, intercept := 'yes')": "intercept must be one of true, false; got 'yes'",
    f"het_ols({MODEL}, cov := 'HC9')": "cov must be one of classical, HC0, .*; got 'HC9'",
    f"het_ols({MODEL}, cov := NULL)": "cov must be one of .*; got NULL",
    f"het_ols({MODEL}, level := 95)": "level must be above 0 and below 1; got '95'",
    f"het_ols({MODEL}, dist := 'z')": "dist must be one of t, normal; got 'z'",
    f"het_ols({MODEL}, cov := 'cluster')": "needs the option cluster",
    f"het_robust_se({MODEL}, cluster := ['firm'])": "'HC3'; give cov := 'cluster'",
    f"het_ols({MODEL}, cov='HC1')": "an option is written with :=",
    f"het_ols({MODEL}, cov := 'newey_west', \"time\" := 't', lags := 1.5)": "lags must be a whole",
    f"het_ols({MODEL}, cov := 'newey_west', \"time\" := 'g')": '"g" of time is VARCHAR',
    f"het_ols({MODEL}, cov := 'newey_west', \"time\" := 't', step := '1d')": "time is BIGINT",
    f"het_ols({MODEL}, cov := 'newey_west', \"time\" := 't', step := 'soon')": "step must be",
    f"het_wls({MODEL})": "het_wls needs weights",
    f"het_gls({MODEL})": "omega must be one of ar1, random_effects; got NULL",
    f"het_gls({MODEL}, omega := 'ar1')": "needs the option time",
    f"het_gls({MODEL}, omega := 'ar1', \"time\" := 't', rho := 1)": "rho must be above -1",
    f"het_gls({MODEL}, omega := 'random_effects', unit := 'firm', cov := 'known')": "after gls",
    f"het_fgls({MODEL}, variance := 'cubic')": "variance must be one of .*; got 'cubic'",
    f"het_fgls({MODEL}, variance := 'mean', z := ['z'])": "z has no meaning",
    f"het_fgls({MODEL}, max_iter := 0)": "max_iter must be a whole number, at least 1",
    f"het_bp({MODEL}, fit := 'fgls')": r"fit must be het_fit_gls\(...\) or het_fit_fgls",
    f"het_bp({MODEL}, form := 'f', studentize := false)": "needs studentize := true",
    "het_white('wide', 'y', range(1, 24)::VARCHAR[])": "300 terms.*cross := false",
    f"het_goldfeld_quandt({MODEL}, drop := 1)": "drop must be at least 0 and below 1",
    f"het_variance_model({MODEL}, degree := 3)": "degree must be one of 1, 2; got '3'",
    f"het_wald({MODEL})": "needs terms",
    f"het_wald({MODEL}, terms := ['x3'])": "'x3'.*the choices are Intercept, x1, x2",
    f"het_wald({MODEL}, lhs := [[1, -1]])": "for each of Intercept, x1, x2",
    f"het_wald({MODEL}, lhs := [0, 1, -1])": "lhs must be a list of rows",
    f"het_wald({MODEL}, lhs := [[0, 1, -1]], rhs := [0, 0])": "rhs must have one number for each",
    "het_augment('nested', 'y')": "already have Fitted; use prefix",
    f"het_predict({MODEL})": "het_predict needs new",
    f"het_predict({MODEL}, new := 'nested')": "x1",
}


@pytest.mark.parametrize("call", BAD_CALLS)
def test_a_bad_call_names_the_cause(db, call):
    columns = ", ".join(f'x1 AS "{i}"' for i in range(1, 24))
    db.execute(f"""
        CREATE TEMP VIEW nested AS SELECT y, [y] AS items, 0 AS "Fitted" FROM panel;
        CREATE TEMP VIEW wide AS SELECT y, {columns} FROM panel;
    """)
    with pytest.raises(duckdb.Error) as caught:
        db.execute(f"FROM {call}").fetchall()
    # DuckDB quotes the query after the message.
    assert re.search(BAD_CALLS[call], str(caught.value).split("\nLINE ")[0]), caught.value
