"""Several responses: their spellings, their rows, their passes, and their stored form."""

import polars as pl
import polars.selectors as cs
import pytest
from polars.io.plugins import register_io_source

import polars_het as het
from tests.storage.test_stored_fits import score
from tests.support import assert_same, reference_data
from tests.support.engines import sql

x1, response = pl.col("x1"), pl.col("response")
DATA = reference_data().select(
    "g",
    "t",
    "x1",
    "x2",
    m_y="y",
    m_count=pl.when(pl.col("t") % 7 > 0).then((pl.col("y") * 9).cast(pl.Int64) + 2**60),
    m_exact=(1 + x1 / 3).cast(pl.Float32),
    m_far=1e9 + x1 / 3,
)
NAMES = ["m_y", "m_count", "m_exact", "m_far"]
EVERY = het.Responses(cs.starts_with("m_"))


def eager(frame):
    return frame.lazy().collect()


@pytest.mark.parametrize("y", [EVERY, NAMES, " + ".join(NAMES) + " ~ x1"], ids=type)
@pytest.mark.parametrize("frame", [DATA, DATA.lazy()], ids=type)
def test_each_keeps_its_own_rows_digits_and_status(frame, y):
    fit = eager(frame.het.ols(y, () if isinstance(y, str) else "x1", by="g"))
    assert fit.columns[:3] == ["g", "response", "term"]
    assert fit["response"].unique(maintain_order=True).to_list() == sorted(NAMES)
    for name in NAMES:
        assert_same(fit.filter(response=name), DATA.het.ols(name, "x1", by="g"))
    assert set(fit.filter(response.is_in(NAMES[2:]))["status"]) == {"perfect_fit"}


@pytest.mark.parametrize(
    "model", [{}, {"absorb": pl.col("t") % 3}, {"by": het.Window("t", every=9)}]
)
def test_a_lazy_source_is_read_no_more_often_than_for_one(model):
    reads = []

    def source(columns, predicate, *_):
        reads.append(columns)
        yield DATA.filter(True if predicate is None else predicate).select(columns or DATA.columns)

    def count(y):
        reads.clear()
        register_io_source(source, schema=DATA.schema).het.robust_se(y, "x1", **model).collect()
        return len(reads)

    assert count(["m_y", "x2", "t"]) == count("m_y")


@pytest.mark.parametrize(
    "model", [{"weights": het.Frequency(pl.lit(1))}, {"absorb": pl.col("t") % 3}]
)
@pytest.mark.parametrize("frame", [DATA, DATA.lazy()], ids=type)
def test_a_filter_may_keep_a_group_for_some_responses(frame, model):
    fit = frame.het.ols(["m_y", "x2", "t"], "x1", by="g", **model)
    first, second = DATA["g"].unique().sort()[:2]
    wanted = (pl.col("g") == first) | ((pl.col("g") == second) & (response == "x2"))
    some = fit.het.filter(wanted, response != "t")
    assert_same(eager(some), eager(fit).filter(wanted, response != "t"))
    rows, whole = eager(some.het.augment()), eager(fit.het.augment()).filter(pl.col("g") <= second)
    assert "fitted_t" not in rows.columns
    assert_same(rows, whole.select("fitted_x2", pl.when(pl.col("g") == first).then("fitted_m_y")))
    large = eager(fit.het.filter(pl.col("n_obs") > 80, response="t").het.glance())
    assert large.select("response", "n_obs").rows() == [("t", 90)]


def test_a_key_named_response_gives_way():
    rows = DATA.rename({"g": "response"})
    fit = rows.het.ols(["m_y", "x2"], "x1", by="response")
    assert fit.columns[:2] == ["response_by", "response"]
    assert_same(het.restore(fit.het.store()).het.predict(rows), fit.het.predict(rows))


def test_sql_unpivots_to_fit_and_to_score():
    fit = DATA.het.robust_se(["m_y", "x2"], "x1", by="g")
    sql.store("wide", DATA)
    found = sql.connection().sql("""
        WITH long AS (FROM wide UNPIVOT INCLUDE NULLS (value FOR response IN (m_y, x2)))
        FROM het_robust_se('long', 'value', ['x1'], by := ['g', 'response'])""")
    assert_same(found.pl(), fit)
    apart = pl.concat(fit.het.filter(response=name).het.store() for name in ("x2", "m_y"))
    assert_same(het.restore(apart), fit)
    new = DATA.with_columns(response=pl.lit("x2"))
    scored = score(fit.het.store(), new, ["x1"], ["g", "response"], "", ["fitted"])
    assert_same(scored, fit.het.predict(DATA).select(fitted="fitted_x2"))


def test_merged_partials_keep_the_responses_apart():
    parts = DATA.het.partial(["m_y", "x2"], "x1", by="g")
    swapped = DATA.het.partial(["x2", "m_y"], "x1", by="g")
    assert het.combine([parts, swapped], by=[])["n_obs"][0] == 2 * DATA.height
    assert_same(het.combine(parts, by=[]), DATA.het.ols(["m_y", "x2"], "x1"))
    with pytest.raises(ValueError, match="different models"):
        het.combine([parts, DATA.het.partial(["m_y", pl.col("x2").abs()], "x1", by="g")])


def test_reports_name_each_response_and_give_it_an_axis():
    fit = DATA.het.robust_se(["m_y", "x2"], "x1", by="g")
    assert str(fit.het.summary()).startswith("m_y + x2 ~ x1")
    assert "x2" in het.compare(fit).to_frame().filter(pl.first() == "Response").row(0)
    for chart in (
        fit.het.plot.coefficients(),
        fit.het.plot.precision(),
        fit.het.plot.shrinkage("x1"),
    ):
        assert set(chart.data["panel"]) == {"m_y ~ x1", "x2 ~ x1"}
        assert chart.to_dict()["resolve"]["scale"]["x"] == "independent"


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (cs.starts_with("m_"), "x1", r"write het.Responses"),
        (het.Responses(cs.starts_with("n_")), "x1", "matches no column"),
        (["m_y", "x1"], "x1", "also among the regressors"),
        (["m_y", "m_y"], "x1", "two columns of `y`"),
        (["m_y", "g"], "x1", "must be numeric"),
        ("scale(m_y) + x2 ~ x1", (), "cannot be one of several"),
    ],
)
def test_a_wrong_list_says_why(y, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        DATA.het.ols(y, x)


@pytest.mark.parametrize("frame", [DATA, DATA.lazy()], ids=type)
def test_instruments_see_the_perfect_fit_of_a_narrow_response(frame):
    instrument = pl.col("t").sin() / 9 + pl.col("x2")
    model = {"endogenous": "x2", "instruments": instrument, "by": "g"}
    fit = eager(frame.het.iv(het.Responses("m_y", "m_exact"), "x1", **model))
    for name in ["m_y", "m_exact"]:
        assert fit.filter(response=name)["status"].equals(
            DATA.het.iv(name, "x1", **model)["status"]
        )
    assert set(fit.filter(response="m_exact")["status"]) == {"perfect_fit"}


@pytest.mark.parametrize("lazy", [False, True])
def test_responses_count_towards_the_limit_on_size(monkeypatch, lazy):
    monkeypatch.setattr("polars_het.engine.seam.base.MAX_CELLS", 9 * 10 * 4)
    i = pl.int_range(50)
    rows = pl.select(g=i % 10, x=i.cos(), **{f"y{j}": (i * (j + 1)).sin() for j in range(5)})
    source = rows.lazy() if lazy else rows
    assert source.het.ols(["y0", "y1"], "x", by="g").lazy().collect().height == 40
    with pytest.raises((MemoryError, pl.exceptions.ComputeError), match="Each response counts"):
        source.het.ols([f"y{j}" for j in range(5)], "x", by="g").lazy().collect()
