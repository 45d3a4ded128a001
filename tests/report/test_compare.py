"""`het.compare` shows the fits' own numbers, and users' names stay text."""

import polars as pl
import pytest

import polars_het as het
from tests.support import reference_data

DATA = reference_data()
FIT = DATA.het.ols("y", ["x1", "x2"])
ODD = "<b>a|b</b> \\input{x} $_*&"


def test_the_cells_are_those_of_the_coefficient_tables():
    robust = DATA.lazy().het.robust_se("y", "x1", absorb="g")
    frame = het.compare(FIT, Robust=robust, digits=4, stars=False, terms=["x1", "x2"]).to_frame()
    assert frame.columns == ["term", "(1)", "Robust"]
    line = robust.collect().row(0, named=True)
    cells = [f"{line['estimate']:.4f}", f"({line['std_error']:.4f})", "", ""]
    assert frame["Robust"].to_list()[:4] == cells
    assert frame.filter(term="Absorbed").row(0) == ("Absorbed", "", "g")


def test_the_facts_tell_the_fits_apart():
    clustered = DATA.het.ols("y", "x1", absorb="g", cov=het.Cluster("firm", "year"), level=0.9)
    fgls = DATA.het.fgls("y", "x1", weights="w")
    frame = het.compare(clustered, fgls, brackets="conf_int").to_frame()
    rows = {name: rest for name, *rest in frame.rows()}
    assert frame["term"][0] == "Intercept"
    assert rows["Clustered by"] == ["firm, year", ""]
    assert rows["Estimator"] == ["", "FGLS"]
    assert rows["Weights"] == ["", "w"]
    assert rows["Confidence level"] == ["90%", "95%"]
    p_values = het.compare(FIT, digits=0, brackets="p_value").to_frame()["(1)"]
    assert float(p_values[1][1:-1]) == pytest.approx(FIT["p_value"][0], abs=5e-4)


def test_groups_get_columns_and_statuses_show():
    fit = DATA.with_columns(one=1).het.ols("y", ["x1", "one"], by="g")
    frame = het.compare(M=fit, brackets=None).to_frame()
    assert frame.columns == ["term", "M, g = a", "M, g = b", "M, g = c"]
    assert frame.filter(term="one").row(0)[1:] == ("-",) * 3
    assert frame.row(-1) == ("Status", *["collinear"] * 3)
    with pytest.raises(ValueError, match="max_groups"):
        het.compare(fit, max_groups=2)


def test_names_stay_text():
    table = het.compare(**{ODD: FIT}, labels={"x1": ODD})
    assert ODD in repr(table)
    assert "<b>" not in table.to_html()
    assert table.to_html().count("&lt;b&gt;a|b") == 2
    assert "\\input{" not in table.to_latex()
    assert table.to_markdown().count(r"\<b\>a\|b") == 2


def test_latex_keeps_what_tex_would_swallow_and_rules_off_the_facts():
    labels = {"x1": "*a--b", "x2": "β ≥ {{c}}"}
    table = het.compare(**{"{{m^2}}": DATA.het.ols(-pl.col("y"), ["x1", "x2"])}, labels=labels)
    latex = table.to_latex()
    for wanted in ("{}*a-{}-b & -", r"$\beta$ $\ge$ \{{}\{c\}\}", "\\midrule\nResponse"):
        assert wanted in latex
    assert latex.isascii()
    assert all(text in table.to_html() for text in ("{{m^2}}", *labels.values()))


def test_fits_come_in_lists_and_dicts_and_terms_as_they_were_typed():
    fit = DATA.het.ols("y ~ I(x1**2) + region + bs(x2, knots=[4], degree=1)")
    labels = {"region[T.north]": "North", "region": "Area", "bs(x2,knots=[4],degree=1)": "Curve"}
    terms = ["I(x1**2)", *list(labels)[1:]]
    frame = het.compare(
        [FIT, fit], {"a b": fit}, terms=terms, labels=labels, brackets=None
    ).to_frame()
    assert frame.columns == ["term", "(1)", "(2)", "a b"]
    shown = frame["term"].to_list()
    assert shown[:3] == ["I(x1 ** 2)", "North", "Area: west"]
    assert shown[shown.index("Response") - 2 :][:2] == ["Curve: 0", "Curve: 1"]


def test_a_plain_frame_is_refused():
    with pytest.raises(TypeError, match="remembers no model"):
        het.compare(FIT.drop("conf_low"))
