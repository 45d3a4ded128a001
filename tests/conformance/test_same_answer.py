"""Untidy input that must give the answer of the clean input, under every verb."""

import polars as pl
import pytest

from tests.conformance.hazards import (
    CLEAN,
    NAMES,
    ODD_KEYS,
    VERBS,
    N,
    alone,
    comparable,
    on_polars,
    results,
    run,
    spoiled_copies,
)
from tests.support import assert_null, assert_same, assert_status, without

every_verb = pytest.mark.parametrize("verb", VERBS)

# One verb for each way of reading the rows, for the cases that need a frame of their own.
ONE_OF_A_KIND = [
    *["HC3", "two_way", "newey_west", "white", "goldfeld_quandt", "brown_forsythe", "fgls_ml"],
    *["ar1", "random", "diagnose", "augment", "predict"],
]
UNIT_FREE = {
    *["term", "statistic", "p_value", "df", "df_denom", "n_obs", "status", "power", "ladder_power"],
    *["r_squared", "f_statistic", "f_p_value", "leverage", "std_residual", "cooks_d", "kurtosis"],
    *["koenker_p_value", "white_p_value", "max_leverage", "max_se_ratio", "variance_r_squared"],
}


def every_verb_but(*left_out):
    return pytest.mark.parametrize("verb", [verb for verb in VERBS if verb not in left_out])


def slopes(table):
    for name in {"term", "other_term"} & set(table.columns):
        table = table.filter(pl.col(name) != "Intercept")
    return table


@every_verb
def test_a_clean_group_among_spoiled_ones_equals_its_fit_alone(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    assert_same(got.of("clean"), got.clean(), got.rel)
    if "status" in got.table.columns:
        assert_status(got.of("clean"), "ok")


@every_verb
def test_null_and_nan_keys_are_groups_like_any_other(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    for keys in ODD_KEYS:
        assert_same(got.of(*keys), got.clean(), got.rel)


@every_verb
def test_rows_with_null_or_nan_in_a_column_that_is_read_are_dropped(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    assert_same(got.of("missing"), without(got.clean(), "n_dropped"), got.rel)
    assert_same(got.of("missing elsewhere"), got.clean(), got.rel)


def test_dropped_rows_are_counted(het_on, weighted):
    rows = spoiled_copies("glance", weighted)["missing"].height
    counts = results(het_on, "glance", weighted).of("missing").select("n_obs", "n_dropped")
    assert counts.row(0) == (N, rows - N)


@every_verb
def test_a_row_of_weight_zero_is_as_if_deleted(het_on, verb):
    got = results(het_on, verb, True)
    assert_same(got.of("zero weights"), without(got.clean(), "n_dropped"), got.rel)


@every_verb_but("moments", "variance_model")
def test_the_scale_of_the_weights_changes_no_estimate_error_or_test(het_on, verb):
    got = results(het_on, verb, True)
    for case in ["weights tiny", "weights huge"]:
        assert_same(got.of(case), without(got.clean(), "sigma", "sse", "weight"), got.rel)


@every_verb_but("moments")
def test_a_large_offset_in_x_changes_only_the_intercept(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    expected = without(slopes(got.clean()), "max_se_ratio")  # which may be the intercept's
    for case in ["x offset", "other x offsets"]:
        assert_same(slopes(got.of(case)), expected, got.rel)


@every_verb_but("moments", "boxcox", "fgls_mean")
def test_a_large_offset_in_y_changes_only_the_intercept(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    expected = without(slopes(got.clean()), "fitted", "lower", "upper", "ladder_power")
    assert_same(slopes(got.of("y offset")), expected, got.rel)


@every_verb_but("moments", "vcov", "predict")
def test_units_change_no_statistic(het_on, verb, weighted):
    got = results(het_on, verb, weighted)
    expected = got.clean().select(name for name in got.clean().columns if name in UNIT_FREE)
    for case in ["x scaled", "y tiny", "y huge"]:
        assert_same(got.of(case), expected, got.rel)


@every_verb
def test_nulls_and_statuses_are_those_of_eager_polars(het_on, engine, verb, weighted):
    """On eager Polars itself, they are those of each group alone."""

    def outline(table):
        table = without(table, "iterations")
        return table.select(pl.col(pl.Float64).is_null(), pl.col(pl.String), pl.col(pl.Int64))

    got = results(het_on, verb, weighted)
    if engine != "eager":
        assert_same(outline(got.table), outline(results(on_polars, verb, weighted).table))
        return
    for case, rows in spoiled_copies(verb, weighted).items():
        own = comparable(run(on_polars, verb, rows, weighted=weighted))
        assert_same(outline(got.of(case)), outline(own))


@pytest.mark.parametrize("verb", ONE_OF_A_KIND)
@pytest.mark.parametrize(
    "odd",
    [
        {"y": 'say "y"', "x1": "^a$", "x2": "*", "z": "it's", "w": "a.b", "firm": "société"}
        | {"year": "select", "t": "order by", "g": "^.*$"},
        {"y": "e", "x1": "x0", "x2": "n", "z": "y", "w": "x1", "firm": "group", "year": "w"}
        | {"t": "len", "g": "literal"},
    ],
    ids=["odd text", "likely inside"],
)
def test_any_name_works_and_stays_text(het_on, verb, odd):
    names = NAMES | odd
    data = pl.DataFrame({names[c.name]: c for c in CLEAN.with_columns(g=pl.lit("only"))})
    table = run(het_on, verb, data, by=names["g"], weighted=True, names=names)
    expected = alone(verb, True)
    if "term" in expected.columns:
        expected = expected.with_columns(pl.col("term").replace(odd))
    assert_same(table, expected, VERBS[verb].rel)


@pytest.mark.parametrize("verb", [*ONE_OF_A_KIND, "boxcox", "glance"])
def test_no_rows_with_by_give_no_rows(het_on, verb):
    assert run(het_on, verb, CLEAN.clear(), by="id").height == 0


@pytest.mark.parametrize("verb", [*ONE_OF_A_KIND[:-2], "boxcox", "glance"])
def test_no_rows_without_by_are_too_few(het_on, verb):
    table = comparable(run(het_on, verb, CLEAN.clear()))
    assert table.height == alone(verb, False).height
    assert_status(table, "too_few_rows")
    assert set(table["n_obs"]) == {0}
    assert_null(
        table, *{"estimate", "statistic", "p_value", "kurtosis", "sse"} & set(table.columns)
    )
