"""The suite and the manual leave out no verb and no refusal."""

import polars_het as het
from polars_het.common.capabilities import NEEDED_BY
from polars_het.common.refusals import REFUSALS, Trait
from polars_het.namespace.expressions import Expressions
from polars_het.report.plots import Plots
from tests.laws import page
from tests.laws.calls import ESTIMATORS, VERBS


def public(kind, prefix=""):
    return {prefix + name for name in dir(kind) if not name.startswith("_")}


def test_the_manual_has_the_refusals_as_they_are():
    assert page.PAGE.read_text(encoding="utf-8") == page.current(), "run python -m tests.laws.page"


def test_every_verb_is_in_the_suite():
    drawn = {name.split()[0] for name in VERBS} | {verb for verb, *_ in ESTIMATORS.values()}
    routes, reports = {"store", "partial", "filter", "collect", "to_sql"}, {"summary", "plot"}
    synonyms = {"wls", "robust_se"}  # of `ols`
    assert public(het.Het) - drawn == routes | reports | synonyms


def test_a_refusal_names_only_verbs_that_exist():
    named = {each for refusal in REFUSALS for each in refusal.these if not isinstance(each, Trait)}
    assert named <= public(het.Het) | public(Expressions) | public(Plots, "plot.")


def test_every_verb_on_a_fit_says_what_it_needs():
    named = {each for names in NEEDED_BY.values() for each in names if not isinstance(each, Trait)}
    verbs = public(het.Het) | public(Plots, "plot.") | {"compare"}
    refits, plain = {"ols", "wls", "iv"}, {"adjust", "exponentiate", "collect", "filter", "plot"}
    of_effects = {"effects", "within"}  # which only a kind that absorbs can have
    assert named == verbs - refits - plain - of_effects
