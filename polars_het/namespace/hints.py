"""Spellings from other tools, and what they are here."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, NoReturn

from polars_het.common.checks import suggestion
from polars_het.common.cleanup import cleaning_up


def _each(hints: dict[str, str]) -> dict[str, str]:
    return {name: hint for names, hint in hints.items() for name in names.split()}


_OPTIONS = _each(
    {
        "cluster clusters cov_kwds": "cov=het.Cluster('firm')",
        "cov cov_type vcov vce se_type robust": "cov='HC3', or cov=het.Cluster('firm')",
        "groupby group_by groups group over split": "by='store'",
        "fe fixef fixed_effects": "absorb=['firm', 'year']",
        "weight w sample_weight sample_weights": "weights='w'",
        "freq_weights fweights frequency": "weights=het.Frequency('count')",
        "add_constant add_intercept add_bias fit_intercept hasconst": "intercept=True",
        "formula fml endog target": "the response or the formula as the first argument",
        "exog X features": "x=['a', 'b']",
        "data": "the frame before the verb, as in df.het.ols('y', ['x'])",
        "conf_level alpha": "level=0.95",
        "exposure": "offset=pl.col('visitors').log()",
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
        "f_test t_test wald_test test": "fit.het.wald('a = b')",
        "get_robustcov_results": "fit.het.robust_se(cov='HC3')",
        "fixef": "fit.het.effects()",
        "feols lm": "df.het.ols('y ~ x | firm')",
        "breusch_pagan het_breuschpagan bptest hettest": "fit.het.bp()",
        "het_white imtest": "fit.het.white()",
        "lincom nlcom": "fit.het.delta('a / b')",
        "coefplot": "fit.het.plot.coefficients()",
        "iplot event_study": "fit.het.plot.levels('term')",
        "get_margeff avg_slopes emtrends emmeans elasticity": "fit.het.margins('price')",
        "avg_comparisons": "fit.het.average_effect('treated')",
        "vif reset resettest ovtest": "fit.het.checks()",
        "sctest cusum sbsingle breakpoints": "fit.het.stability('time')",
        "exp eform odds_ratios": "fit.het.exponentiate()",
        "etable summary_col modelsummary stargazer": "het.compare(ols, robust)",
        "glm GLM fepois ppmlhdfe Poisson Logit": "df.het.poisson('y ~ x'), or `logit`",
        "rq quantreg QuantReg qreg": "df.het.quantile('y ~ x', q=0.9)",
        "conformal": "fit.het.calibrate()",
        "outlier_test outlierTest rstudent": "fit.het.anomalies()",
        "gamma Gamma Tweedie": "df.het.tweedie('y ~ x', power=2)",
        "ivreg ivregress IV2SLS IVGMM tsls": "df.het.iv('y ~ x + [d ~ z]')",
        "OLS WLS GLS": "df.het.ols('y', ['x']), or `wls` or `gls`",
        "add_constant": "nothing, as a model has a constant unless intercept=False",
    }
)


def guide(kind: type, spelling: str) -> None:
    """Make a namespace name the right spelling of an option or a method that it does not have."""
    for name, verb in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_"):
            owner = next(each for each in kind.__mro__ if name in vars(each))
            setattr(owner, name, _guiding(verb))

    def no_such_verb(_: object, name: str) -> NoReturn:
        raise AttributeError(f"`{spelling}` has no {name!r}; {advice(name, _public(kind))}")

    kind.__getattr__ = no_such_verb  # type: ignore[attr-defined]


def advice(name: str, known: Collection[str]) -> str:
    return f"use {_ATTRIBUTES[name]}" if name in _ATTRIBUTES else suggestion(name, known)


def _public(kind: type) -> list[str]:
    return [name for name in dir(kind) if not name.startswith("_")]


def _guiding(verb: Callable[..., Any]) -> Callable[..., Any]:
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
                way = f"write {hint}" if usable else suggestion(name, known) if known else ""
                if option == "cov" and not usable and verb.__name__ == "summary":
                    way = f"it shows the fit's own, so first call `robust_se` with {hint}"
                raise TypeError(f"`{verb.__name__}` has no option {name!r}; {way or 'it has none'}")
        with cleaning_up():
            return verb(*arguments, **options)

    return guided


class OnGroups:
    """The `.het` of a `group_by`, which has no verbs."""

    def __init__(self, _: object) -> None: ...

    def __getattr__(self, _: str) -> NoReturn:
        raise AttributeError(
            "groups go in `by`, as in df.het.ols('y', ['x'], by='store'), and so do windows, as "
            "in by=het.Window('day', period='90d')"
        )
