"""Installing the macros, and what they look like in the catalogue."""

import inspect

import duckdb
import pytest

from polars_het.namespace import Het
from polars_het.sql import install
from tests.support import assert_same, fetched

POINTS = "CREATE TABLE points AS FROM (VALUES (0, 1), (1, 2), (2, 6), (3, 7)) AS points(x, y)"
SLOPE = "SELECT estimate FROM het_ols('points', 'y', ['x']) WHERE term = 'x'"
MACROS = "FROM duckdb_functions() WHERE function_type LIKE '%macro' AND NOT internal"

VERBS = """ols wls gls fgls robust_se bp white goldfeld_quandt brown_forsythe durbin_watson boxcox
    diagnose glance moments vcov wald variance_model augment predict chow store
    pool shrink rank poisson logit iv first_stage""".split()  # noqa: SIM905
OTHERS = """adjust category fitted fit_gls fit_fgls window score t_sf t_isf normal_sf normal_isf
    chi2_sf f_sf""".split()  # noqa: SIM905
ARRANGED = (
    "ols",
    "wls",
    "robust_se",
    "bp",
    "white",
    "vcov",
    "wald",
    "pool",
    "shrink",
    "rank",
    "iv",
    "first_stage",
)


def slope(connection, query=SLOPE):
    [(value,)] = connection.execute(query).fetchall()
    return pytest.approx(value, rel=1e-12)


def test_the_public_names_are_these_and_each_has_a_comment(db):
    macros = dict(db.execute(f"SELECT function_name, comment {MACROS}").fetchall())
    public = {name: comment for name, comment in macros.items() if not name.startswith("_het_")}
    assert set(public) == {f"het_{name}" for name in VERBS + OTHERS}
    assert all(public.values())


@pytest.mark.parametrize("verb", VERBS)
def test_a_macro_has_the_options_of_its_verb(db, verb):
    query = f"SELECT parameters {MACROS} AND function_name = 'het_{verb}'"
    [(parameters,)] = db.execute(query).fetchall()
    assert parameters[:6] == ["source", "y", "x", "by", "weights", "intercept"]
    options = set(inspect.signature(getattr(Het, verb)).parameters)
    assert options - {"self", "progress", "hypotheses", "absorb"} <= set(parameters)
    assert ("window" in parameters) == (verb in (*ARRANGED, "poisson", "logit"))
    assert ("absorb" in parameters) == (verb in (*ARRANGED, "store"))


def test_installing_twice_is_harmless_also_under_a_view(tmp_path):
    with duckdb.connect(str(tmp_path / "my.db")) as connection:
        install(connection)
        connection.execute(f"{POINTS}; CREATE VIEW line AS {SLOPE}")
        before = connection.execute(f"SELECT function_name {MACROS} ORDER BY 1").fetchall()
        install(connection)
        assert connection.execute(f"SELECT function_name {MACROS} ORDER BY 1").fetchall() == before
    with duckdb.connect(str(tmp_path / "my.db"), read_only=True) as connection:
        assert slope(connection, "FROM line") == 2.2
        comment = f"SELECT comment {MACROS} AND function_name = 'het_ols'"
        assert "Least squares" in connection.execute(comment).fetchall()[0][0]


def test_a_read_only_database_takes_temporary_macros(tmp_path):
    path = str(tmp_path / "my.db")
    with duckdb.connect(path) as connection:
        connection.execute(POINTS)
    with duckdb.connect(path, read_only=True) as connection:
        with pytest.raises(duckdb.Error, match="read-only") as caught:
            install(connection)
        assert "temporary=True" in caught.value.__notes__[0]
        install(connection, temporary=True)
        assert slope(connection) == 2.2
    with duckdb.connect(path) as connection:
        assert connection.execute(MACROS).fetchall() == []


def test_the_macros_can_live_in_a_schema_of_their_own():
    with duckdb.connect() as connection:
        connection.execute(f"{POINTS}; CREATE SCHEMA tools; USE tools")
        install(connection)
        connection.execute("USE main; SET search_path = 'main,tools'")
        assert slope(connection) == 2.2


@pytest.mark.parametrize(
    "setting",
    [
        "default_order = 'DESC'; SET default_null_order = 'NULLS FIRST'",
        "integer_division = true; SET preserve_identifier_case = false",
    ],
)
def test_a_sessions_settings_change_no_result(database, setting):
    queries = [
        "FROM het_ols('holed', 'y', ['x1'], by := ['g'], cov := 'newey_west', \"time\" := 't')",
        "FROM het_boxcox('holed', 'y', ['x1'], by := ['g'])",
        "FROM het_goldfeld_quandt('holed', 'y', ['x1'], by := ['g'])",
    ]
    with duckdb.connect() as connection:
        install(connection)
        connection.register("panel", fetched(database, "FROM panel").to_arrow())
        connection.execute(
            "CREATE TABLE holed AS SELECT * REPLACE (nullif(g, 'b') AS g) FROM panel"
        )
        before = [fetched(connection, query) for query in queries]
        connection.execute(f"SET {setting}")
        for query, expected in zip(queries, before, strict=True):
            assert_same(fetched(connection, query), expected)
