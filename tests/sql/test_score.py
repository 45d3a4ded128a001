"""het_score gives the predictions of every fit that Polars can store."""

from datetime import date, datetime
from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.storage.models import DATA, NEW, absorbed
from tests.storage.test_stored_fits import ADDED, names, score
from tests.support import ROOT, assert_same
from tests.support.engines import sql
from tests.support.engines.chain import Chain

pytestmark = pytest.mark.filterwarnings("ignore::polars_het.HetWarning")

STRICT = ", non_estimable := 'null'"


def assert_scored(live, new, table=None, options=STRICT, x=None, interval=None):
    table = live.het.store() if table is None else table
    got = score(table, new, x or names(table, "regressor"), names(table, "key"), options, ADDED)
    expected = live.het.predict(
        new, interval, non_estimable="null" if STRICT in options else "keep"
    )
    assert expected["fitted"].count() > new.height / 8
    assert_same(got.select(ADDED), expected.select(ADDED), 1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x1) + center(at) + standardize(x2, ddof=1) + scale(`my z`, center=False)",
        "poly(x1, 3) + poly(at, degree=2) + poly(Q('my z'), 2, raw=TRUE)",
        "bs(x1, df=5) + bs(`my z`, 3, None, 1) + bs(at, df=4, degree=2)",
        "0 + bs(x1, df=3, degree=0, include_intercept=True) + ns(f, df=1)",
        "bs(x1, knots=c(3, 2), lower_bound=-1, upper_bound=9.5) + ns(`my z`, knots=[0.25])",
        "ns(x1, df=4) + ns(np.log(w), 2)",
        "0 + ns(x1, df=3, include_intercept=True)",
        "0 + cr(x1, df=5) + cr(`my z`, df=3, constraints='center')",
        "poly(scale(log(x1)), 2) * region + I(-center(w) ** 2 / (1 + scale(t) * center(w)) - 2)",
        "exp(-1 / (f - 1)) + exp(log(f - 1)) + I(+x1 * 1e-5)",
        "sqrt(x1) + I(x1 - (w - 1) * -t) + power(w, 1.5) + I(2 ** -w) + log1p(abs(x2))",
    ],
)
def test_a_formula_is_computed_from_its_columns(terms):
    data, new = (rows.rename({"z": "my z"}) for rows in (DATA, NEW))
    new = new.with_columns(pl.col("x1") * 1.3 - 0.5)  # beyond both bounds
    assert_scored(data.het.robust_se(f"y ~ {terms}", by="g"), new)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("2", "I(x1**2) + `2`"),
        ("scale(x1)", "scale(x1) + `scale(x1)`:x1"),
        ("log(w)", "log(w) + Q('log(w)'):w"),
    ],
)
def test_a_column_is_not_read_for_the_part_of_a_formula_that_looks_like_its_name(name, terms):
    data, new = (rows.rename({"z": name}) for rows in (DATA, NEW))
    assert_scored(data.het.ols(f"y ~ {terms}"), new)


def test_names_that_differ_by_case_and_times_that_do_not_fit_are_errors():
    table = DATA.rename({"z": "X1"}).het.ols("y", ["x1", "X1"]).het.store()
    with pytest.raises(duckdb.Error, match="letter case"):
        score(table, NEW, ["x1", "X1"], [])
    table = DATA.het.ols("y", "x1", by=het.Window("t", 30)).het.store()
    with pytest.raises(duckdb.Error, match="cast it"):
        score(table, NEW.with_columns(pl.col("t") + 0.4), ["x1"], ["t"])


def test_a_level_is_found_in_another_type_of_number():
    rows = DATA.with_columns(level=pl.Series([1e-5, 2.0, 1e16]).gather(DATA["id"] % 3))
    live = rows.het.ols("y ~ C(level)")
    exact = pl.Series([Decimal("0.00001"), Decimal(2), Decimal(10**16)]).gather(DATA["id"] % 3)
    got = score(live.het.store(), rows.with_columns(level=exact), ["level"], [], columns=ADDED)
    assert_same(got, live.het.predict(rows).select(ADDED))


def test_a_term_that_is_not_arithmetic_is_a_column_under_its_name():
    live = DATA.het.ols("y ~ scale(x1) + C(z > 0) + I(scale(x1) * (w // 1))")
    with pytest.raises(duckdb.Error, match=r'lacks "C\(z > 0\)"'):
        score(live.het.store(), NEW, ["x1", "z", "w"], [])
    columns = {"C(z > 0)": pl.col("z") > 0, "w // 1": pl.col("w") // 1}
    assert_scored(live, NEW.with_columns(**columns), x=["x1", *columns])


LEVELS = {
    "large": pl.Series([2**62 + 1, 2**62 + 2, -3]),
    "unsigned": pl.Series([2**64 - 1, 2**64 - 2, 0], dtype=pl.UInt64),
    "float": pl.Series([0.1, 1e22, 1e-7]),
    "narrow": pl.Series([0.1, 2.0, -0.0], dtype=pl.Float32),
    "decimal": pl.Series([Decimal("1.50"), Decimal("10.00"), Decimal("12345678901234567890.01")]),
    "boolean": pl.Series([True, False, True]),
    "date": pl.Series([date(1969, 7, 20), date(2024, 2, 29), date(2500, 1, 1)]),
    "stamp": pl.Series([1001, 2002, 3003]).cast(pl.Datetime("ns")).dt.offset_by("55y"),
    "coarse": pl.Series([1, 2, 3]).cast(pl.Datetime("ms")),
    "zoned": pl.Series([datetime(2023, 11, d) for d in (4, 5, 6)]).dt.replace_time_zone(
        "Asia/Tokyo"
    ),
    "duration": pl.Series([-1, 2, 86_400_000_001]).cast(pl.Duration("us")),
    "time": pl.Series([1000, 2000, 10**12]).cast(pl.Time),
    "bytes": pl.Series([b"\x00\xff", b"a", b"'\\"]),
    "text": pl.Series(["1.0", "1", ""]),
}


@pytest.mark.parametrize("name", LEVELS)
def test_levels_may_have_any_type(name):
    rows = DATA.with_columns(level=LEVELS[name].gather(DATA["id"] % 3))
    for formula in ("y ~ x1 + C(level)", "y ~ x1 | level"):
        assert_scored(rows.het.ols(formula, by="g"), rows)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 + x2 | firm",
        "y ~ at + region + poly(x1, 2) | firm + year",
        "y ~ 1 | firm + region",
        "y ~ x1 + I(firm * 2) | firm + year + f",
        "y ~ x1 | region^year + flag^f",
    ],
)
@pytest.mark.parametrize("options", [STRICT, ""])
def test_absorbed_effects_are_added_where_the_fit_determines_them(formula, options):
    new = NEW.with_columns(pl.col("year").shuffle(2).over("g"))
    assert_scored(DATA.het.ols(formula, by="g", cov="HC1"), new, options=options)


def test_more_than_three_factors_must_be_listed():
    factors = ["firm", "year", "f", "flag"]
    live = DATA.het.ols("y", "x1", absorb=factors)
    with pytest.raises(duckdb.Error, match="list them in absorb"):
        score(live.het.store(), NEW, ["x1"], [])
    assert_scored(live, NEW, options=f", absorb := {factors}")
    with pytest.raises(duckdb.Error, match="no interval"):
        score(
            live.het.store(),
            NEW,
            ["x1"],
            [],
            f", absorb := {factors}, \"interval\" := 'confidence'",
        )


def test_a_file_of_format_1_with_effects_is_scored():
    table = pl.read_parquet(ROOT / "tests" / "storage" / "format_1" / "absorbed.parquet")
    assert_scored(absorbed(DATA.het), NEW, table, "")


@pytest.mark.parametrize(
    "by",
    [
        ["g", het.Window("t", 30)],
        [het.Window("day", "20d", every="1w")],
        ["g", "flag", het.Window("t", every=25)],
    ],
    ids=str,
)
def test_a_row_takes_the_last_window_before_its_time(by):
    day = pl.date(2024, 1, 1) + pl.duration(days=pl.col("t"))
    data, new = (rows.with_columns(day=day) for rows in (DATA, NEW))
    new = new.with_columns(pl.when(pl.col("id") % 17 > 0).then(pl.col("t", "day")))
    assert_scored(data.het.ols("y ~ x1 + scale(z)", by=by, cov="HC1"), new)


def test_a_window_may_name_the_time_in_place_of_by():
    live = DATA.het.ols("y", "x1", by=["g", het.Window("t", 30)])
    got = score(
        live.het.store(), NEW, ["x1"], ["g"], """, "window" := het_window('t', 30)""", ADDED
    )
    assert got["fitted"].count() > NEW.height / 8
    assert_same(got.select(ADDED), live.het.predict(NEW).select(ADDED), 1e-8)


def test_what_a_group_learned_cannot_be_given_to_another():
    table = DATA.het.ols("y ~ scale(x1)", by="g").het.store()
    with pytest.raises(duckdb.Error, match="damaged"):
        score(table.with_columns(pl.col("model").first()), NEW, ["x1"], ["g"])


def test_a_category_must_allow_the_stored_levels():
    live = DATA.het.ols("y", ["x1", "region"])
    table, levels = live.het.store(), DATA["region"].unique().to_list()
    for allowed in (levels, len(levels)):
        assert_scored(live, NEW, x=f"['x1', het_category('region', {allowed})]")
    for too_few in (levels[1:], len(levels) - 1):
        with pytest.raises(duckdb.Error, match="does not allow the levels"):
            score(table, NEW, f"['x1', het_category('region', {too_few})]", [])


def panel():
    """Age, period and cohort have a relation, and no row links the two halves of the units."""
    random, i = np.random.default_rng(3), np.arange(300)
    unit, period = i // 10, random.integers(0, 5, 300) + 5 * (i >= 150)
    rows = pl.DataFrame(
        {"unit": unit, "period": period, "age": period - unit % 4, "cohort": unit % 4}
    )
    return rows.with_columns(
        g=i % 2,
        x=random.normal(size=300),
        y=random.normal(size=300) + unit,
        w=i % 3 + 1.0,
        kind=random.choice(["p", "q", "r"], 300),
        fixed=unit % 3 * 1.5,
        far=1.7e9 + random.normal(size=300),
    )


@pytest.mark.parametrize(
    ("x", "absorb", "options"),
    [
        (["x", "far"], ["unit"], {"cov": "HC3", "weights": "w"}),
        (["x", "fixed", "kind"], ["unit", "period"], {"cov": het.Cluster("unit"), "by": "g"}),
        (["x"], ["age", "period", "cohort"], {"cov": "HC1"}),
    ],
)
def test_sql_stores_absorbed_effects(x, absorb, options):
    rows = panel()
    new = rows.with_columns(pl.col(c).shuffle(i) for i, c in enumerate(["period", "fixed"]))
    new = pl.concat([rows, new])
    table = Chain(sql.run, rows).ols("y", x, absorb=absorb, **options).store().collect()
    live, restored = rows.het.ols("y", x, absorb=absorb, **options), het.restore(table)
    assert_scored(live, new, table)
    verbs = [lambda f: f.predict(new, non_estimable="null"), het.Het.glance, het.Het.vcov]
    verbs += [lambda f: f.within().drop("iterations"), *[het.Het.effects] * (len(absorb) < 3)]
    for verb in verbs:
        assert_same(verb(restored.het), verb(live.het), 1e-7)
