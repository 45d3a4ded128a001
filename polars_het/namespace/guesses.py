"""Spellings from other tools, and what they are here."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn

from polars_het.common.checks import suggestion


def _each(hints: dict[str, str]) -> dict[str, str]:
    return {name: hint for names, hint in hints.items() for name in names.split()}


_OPTIONS = _each(
    {
        "cluster clusters cov_kwds": "cov=het.Cluster('firm')",
        "cov_type vcov vce se_type robust": "cov='HC3', or cov=het.Cluster('firm')",
        "groupby group_by groups group over split": "by='store'",
        "fe fixef fixed_effects": "absorb=['firm', 'year']",
        "weight w sample_weight sample_weights": "weights='w'",
        "freq_weights fweights frequency": "weights=het.Frequency('count')",
        "add_constant add_intercept add_bias fit_intercept hasconst": "intercept=True",
        "formula fml endog target": "the response or the formula as the first argument",
        "exog X features": "x=['a', 'b']",
        "data": "the frame before the verb, as in df.het.ols('y', ['x'])",
        "conf_level alpha": "level=0.95",
        "use_t": "dist='t' or dist='normal'",
        "maxlags": "cov=het.NeweyWest('time', lags=4)",
        "window window_size": "by=het.Window('time', rows=250)",
    }
)
_ATTRIBUTES = _each(
    {
        "params coef coef_ coefficients": "fit['estimate']",
        "bse se": "fit['std_error']",
        "tvalues tstat": "fit['statistic']",
        "pvalues pvalue": "fit['p_value']",
        "conf_int confint": "fit['conf_low', 'conf_high']",
        "tidy fit": "the table that the verb returns, which is the fit",
        "rsquared rsquared_adj nobs aic bic llf fvalue df_resid": "fit.het.glance()",
        "resid residuals fittedvalues get_influence": "fit.het.augment()",
        "cov_params": "fit.het.vcov()",
        "f_test t_test wald_test": "fit.het.wald('a = b')",
        "get_robustcov_results": "fit.het.robust_se(cov='HC3')",
        "fixef": "fit.het.effects()",
        "feols lm": "df.het.ols('y ~ x | firm')",
        "breusch_pagan het_breuschpagan": "fit.het.bp()",
    }
)


def guiding(verb: Callable[..., Any]) -> Callable[..., Any]:
    """The verb, which names the right spelling of an option that it does not have."""
    parameters = inspect.signature(verb).parameters
    if any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
        return verb
    known = [name for name, each in parameters.items() if each.kind != each.VAR_POSITIONAL][1:]

    @wraps(verb)
    def guided(*arguments: Any, **options: Any) -> Any:
        for name in options:
            if name not in known:
                hint = _OPTIONS.get(name, "")
                option, equals, _ = hint.partition("=")
                usable = hint and (not equals or option in known)
                advice = f"write {hint}" if usable else suggestion(name, known) if known else ""
                raise TypeError(
                    f"`{verb.__name__}` has no option {name!r}; {advice or 'it has none'}"
                )
        return verb(*arguments, **options)

    return guided


def no_such_verb(namespace: object, name: str) -> NoReturn:
    verbs = [each for each in dir(type(namespace)) if not each.startswith("_")]
    advice = f"use {_ATTRIBUTES[name]}" if name in _ATTRIBUTES else suggestion(name, verbs)
    raise AttributeError(f"`.het` has no {name!r}; {advice}")


class OnGroups:
    """The `.het` of a `group_by`, which has no verbs."""

    def __init__(self, _: object) -> None: ...

    def __getattr__(self, _: str) -> NoReturn:
        raise AttributeError("groups go in `by`, as in df.het.ols('y', ['x'], by='store')")
