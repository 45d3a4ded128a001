"""A bad call raises at the call, and the message names the cause and the cure."""

import itertools
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest

import polars_het as het
from tests.support import assert_status, reference_data

DATA = reference_data().with_columns(
    price=pl.col("x1"), items=pl.concat_list("x1", "x2"), record=pl.struct("x1")
)
MODEL = ("y", ["price", "x2"])
ERRORS = (ValueError, TypeError, MemoryError, pl.exceptions.PolarsError)


@contextmanager
def raises(*words):
    with pytest.raises(ERRORS) as caught:
        yield
    for word in words:
        assert word in str(caught.value)


def unreadable(frame):
    """A LazyFrame with this frame's schema that fails the test if it is ever read."""

    def read(_):
        raise AssertionError("the data was read")

    return frame.lazy().map_batches(read, schema=frame.schema)


@pytest.fixture(params=["eager", "lazy"])
def data(request):
    return DATA if request.param == "eager" else unreadable(DATA)


@pytest.fixture(params=[pl.DataFrame.clone, pl.DataFrame.lazy], ids=["eager", "lazy"])
def as_frame(request):
    """For what only the data can show, which a LazyFrame raises when it is collected."""
    return request.param


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("ols", {"y": "prise", "x": "x2"}),
        ("ols", {"x": ["x2", "prise"]}),
        ("ols", {"x": pl.col("prise").log()}),
        ("ols", {"by": "prise"}),
        ("wls", {"weights": "prise"}),
        ("bp", {"z": "prise"}),
        ("fgls", {"z": ["prise"]}),
        ("goldfeld_quandt", {"order_by": "prise"}),
        ("brown_forsythe", {"split_by": "prise"}),
        ("durbin_watson", {"time": "prise"}),
        ("robust_se", {"cov": het.Cluster("firm", "prise")}),
        ("robust_se", {"cov": het.NeweyWest("prise")}),
        ("robust_se", {"cov": het.DriscollKraay("prise")}),
        ("robust_se", {"cov": het.Known("prise")}),
        ("gls", {"omega": het.AR1("prise")}),
        ("gls", {"omega": het.RandomEffects("prise")}),
    ],
)
def test_an_unknown_column_is_named_with_the_nearest(data, verb, options):
    with raises("prise", "price"):
        getattr(data.het, verb)(**{"y": "y", "x": "x2"} | options)


@pytest.mark.parametrize(
    ("verb", "hypothesis"),
    [("wald", "prise"), ("wald", pl.col("prise") == 1), ("delta", 1 / pl.col("prise"))],
)
def test_an_unknown_term_is_named_with_the_nearest(data, verb, hypothesis):
    fit = data.het.ols(*MODEL)
    with raises("prise", "price"):
        getattr(fit.het, verb)(hypothesis)


@pytest.mark.parametrize(
    ("verb", "option", "value", "choice"),
    [
        ("robust_se", "cov", "HC9", "HC3"),
        ("ols", "dist", "gauss", "normal"),
        ("bp", "form", "chi", "lm"),
        ("white", "form", "chi", "lm"),
        ("goldfeld_quandt", "alternative", "greater", "increasing"),
        ("fgls", "variance", "log", "exp"),
        ("fgls", "method", "irls", "iterated"),
    ],
)
def test_an_unknown_option_value_is_named_with_the_choices(data, verb, option, value, choice):
    with raises(option, value, choice):
        getattr(data.het, verb)(*MODEL, **{option: value})


@pytest.mark.parametrize(
    ("verb", "option", "value"),
    [
        ("ols", "level", 95),
        ("boxcox", "level", 0),
        ("diagnose", "alpha", 5),
        ("goldfeld_quandt", "drop", 1.0),
        ("goldfeld_quandt", "drop", -0.1),
        ("fgls", "max_iter", 0),
        ("fgls", "tol", -1),
    ],
)
def test_a_number_out_of_range_is_named(data, verb, option, value):
    with raises(option, str(value)):
        getattr(data.het, verb)(*MODEL, **{option: value})


@pytest.mark.parametrize(
    ("word", "options"),
    [
        ("lags", lambda: {"cov": het.NeweyWest("t", lags=-1), "omega": het.AR1("t")}),
        ("sigma2", lambda: {"cov": het.Known("omega", sigma2=-1), "omega": het.AR1("t")}),
        ("Cluster", lambda: {"cov": het.Cluster(), "omega": het.AR1("t")}),
        ("rho", lambda: {"omega": het.AR1("t", rho=1.5)}),
        ("omega", lambda: {"omega": "ar1"}),
    ],
)
def test_a_bad_covariance_or_omega_is_named(data, word, options):
    with raises(word):
        data.het.gls(*MODEL, **options())


def test_options_of_verbs_on_a_fit_are_checked(data):
    fit = data.het.ols(*MODEL)
    with raises("interval", "conf", "prediction"):
        fit.het.predict(DATA, interval="conf")
    with raises("degree", "3"):
        fit.het.variance_model(degree=3)
    with raises("wald"):
        fit.het.wald()
    with raises("price"):
        fit.het.predict(DATA.drop("price"))


def test_wls_needs_weights(data):
    with raises("weights"):
        data.het.wls(*MODEL)


def test_two_terms_with_one_name_need_an_alias(data):
    with raises("price", ".alias"):
        data.het.ols("y", ["price", pl.col("price") ** 2])


def test_the_response_cannot_be_a_regressor(data):
    with raises("price"):
        data.het.ols("price", ["x2", "price"])


@pytest.mark.parametrize(
    ("options", "column", "dtype"),
    [
        ({"y": "region"}, "region", "String"),
        ({"y": "items"}, "items", "List"),
        ({"x": "items"}, "items", "List"),
        ({"x": "record"}, "record", "Struct"),
        ({"weights": "region"}, "region", "String"),
        ({"cov": het.NeweyWest("region")}, "region", "String"),
    ],
)
def test_a_column_of_the_wrong_type_is_named_with_its_dtype(data, options, column, dtype):
    with raises(column, dtype):
        data.het.ols(**{"y": "y", "x": "x2"} | options)


@pytest.mark.parametrize("pattern", ["{},5", " {}", "${},200", "{}.25", "-{}e3"])
def test_numbers_read_as_text_are_not_made_into_dummies(as_frame, pattern):
    text = pl.when(pl.col("id") % 10 == 0).then(pl.lit("NA")).otherwise(pl.format(pattern, "shift"))
    data = DATA.with_columns(amount=text)
    with raises("amount", "text", "Categorical"):
        as_frame(data).het.ols("y", "amount").lazy().collect()
    meant = as_frame(data.cast({"amount": pl.Categorical})).het.ols("y", "amount")
    assert_status(meant.lazy().collect(), "ok")


def wide(columns):
    return pl.DataFrame({f"v{i}": [1.0, 2.0] for i in range(columns + 1)})


def test_more_than_1000_terms_are_refused_before_any_data_is_read():
    with raises("1,201", "1,000"):
        unreadable(wide(1200)).het.ols("v0", pl.selectors.all())


def test_whites_expansion_counts_towards_the_limit():
    with raises("1,326", "1,000", "cross=False", "het.fitted()"):
        unreadable(wide(50)).het.white("v0", pl.selectors.all())


def test_dummies_count_towards_the_limit(as_frame):
    data = pl.DataFrame({"y": np.arange(3000.0)}).with_columns(
        customer=pl.format("customer {}", pl.col("y") % 1500)
    )
    with raises("1,50", "1,000"):
        as_frame(data).het.ols("y", "customer").lazy().collect()


def test_groups_times_terms_squared_have_a_memory_limit(as_frame):
    group = np.arange(200_000)
    data = pl.DataFrame({"g": group, "y": group % 7, "shop": group % 900}).with_columns(
        pl.format("shop {}", "shop").alias("shop")
    )
    with raises("200,000", "limit"):
        as_frame(data).het.ols("y", "shop", by="g").lazy().collect()


def test_augment_and_predict_do_not_overwrite_a_column(data):
    fit = data.with_columns(residual=0).het.ols(*MODEL)
    with raises("residual", "prefix="):
        fit.het.augment()
    with raises("fitted", "prefix="):
        fit.het.predict(DATA.with_columns(fitted=0))


@pytest.mark.parametrize("verb", ["bp", "robust_se", "glance", "augment"])
def test_a_verb_with_no_model_shows_both_ways_to_call_it(data, verb):
    for plain in [data, data.het.ols(*MODEL).filter(term="price")]:
        with raises(f".het.{verb}(", ".het.ols("):
            getattr(plain.het, verb)()


def test_model_arguments_without_a_response_are_not_ignored(data):
    with raises("by"):
        data.het.ols(*MODEL).het.bp(by="g")


def test_fitted_values_cannot_be_a_regressor(data):
    with raises("fitted"):
        data.het.ols("y", het.fitted())


@pytest.mark.parametrize(
    ("omega", "words"),
    [
        (np.eye(7), ["7", str(DATA.height)]),
        (np.ones((DATA.height, 3)), ["omega"]),
        (np.triu(np.ones((DATA.height, DATA.height))), ["symmetric"]),
        (np.ones((DATA.height, DATA.height)) - np.eye(DATA.height) / 2, ["positive definite"]),
    ],
    ids=["other size", "not square", "not symmetric", "not positive definite"],
)
def test_a_matrix_must_be_a_covariance_of_the_rows(as_frame, omega, words):
    with raises(*words):
        as_frame(DATA).het.gls(*MODEL, omega=omega).lazy().collect()


@pytest.mark.parametrize("change", ["other rows", "fewer rows", "other groups"])
@pytest.mark.parametrize("verb", ["robust_se", "bp", "fgls"])
def test_a_source_that_changes_between_passes_must_be_collected_first(rereading, verb, change):
    passes = itertools.count()
    rows = DATA.select("g", "y", "price", "x2")

    def read(_):
        i = next(passes)
        return {
            "other rows": rows.filter(pl.int_range(pl.len()).shuffle(i).over("g") < 40),
            "fewer rows": rows.head(rows.height - i),
            "other groups": rows.with_columns(pl.col("g").replace("c", f"c{i}")),
        }[change]

    source = rows.lazy().map_batches(read, predicate_pushdown=False, projection_pushdown=False)
    with raises("ollect"):
        getattr(source.het, verb)(*MODEL, by="g").collect()
