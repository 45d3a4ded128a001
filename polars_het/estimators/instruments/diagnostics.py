"""The tests of an instrumental fit: its first stages, its instruments, and whether it needs any."""

from dataclasses import replace

import numpy as np

from polars_het.common import distributions, linalg
from polars_het.common.refusals import Trait
from polars_het.common.status import Status, worst
from polars_het.common.tables import ANDERSON_RUBIN, FIRST_STAGE, Labels, Schema, Table, only
from polars_het.common.types import Array
from polars_het.covariance.hc import Classical
from polars_het.covariance.sandwich import Covariance
from polars_het.covariance.small_samples import cautioned
from polars_het.estimators.instruments import stages
from polars_het.estimators.instruments.fit import IVFit
from polars_het.estimators.instruments.quadratic_sets import definite_interval
from polars_het.estimators.instruments.stages import TwoStages
from polars_het.fitting.estimates import Figure, Inference, Outcome
from polars_het.fitting.fit import Fit

_CROWDED = 0.2  # of the rows. So many terms make the statistic a quarter too large.
_MANY = (
    "the terms of `x` use up over a fifth of the rows, so the test rejects too often; give "
    "dummies as `absorb`, whose df it allows for, or use fewer terms"
)


def _stages(fit: Fit) -> TwoStages:
    assert isinstance(fit, IVFit)
    return fit.stages


def _testable(fit: Fit) -> Array:
    """The groups whose regressions on the instruments stand, be they identified or not."""
    return np.asarray(fit.estimated | (fit.status == Status.NOT_IDENTIFIED))


def _untestable(fit: Fit) -> Array | None:
    """The statuses, if categoricals of one level leave no instrument or no endogenous term."""
    space = _stages(fit).space
    if space.endogenous and space.n_known > space.n_exogenous:
        return None
    return worst(fit.status, Status.NO_VARIATION.where(fit.estimated))


def _blank(fit: Fit, columns: Schema, status: Array, **given: Labels) -> Table:
    nothing = dict.fromkeys(columns, np.full(fit.n_groups, np.nan))
    return Table({**nothing, **given, "n_obs": fit.n_obs, "status": status})


def first_stage(fit: Fit, cov: Covariance, inference: Inference) -> Table:
    if (status := _untestable(fit)) is not None:
        assert isinstance(fit, IVFit)
        term = Labels([fit.first_endogenous], np.zeros(fit.n_groups, dtype=np.intp))
        return _blank(fit, FIRST_STAGE, status, term=term)
    two = _stages(fit)
    space, n = two.space, two.space.n_exogenous
    tests = stages.first_stage_tests(two, cov)
    lines = [(count, *test.as_f(count, inference)) for test, count in tests]
    df, f, df_denom = map(np.column_stack, zip(*lines, strict=True))
    squares = space.variables[:, space.endogenous] ** 2
    numbers = {
        "partial_r_squared": squares[:, :, space.instruments].sum(2) / squares[:, :, n:].sum(2),
        "f_statistic": f,
        "f_p_value": distributions.f_tail(f, df + 0 * f, df_denom),
        "effective_f": stages.effective_f(two, cov),
        "conditional_f": stages.conditional_f(two, cov),
    }
    known = two.endogenous & _testable(fit)[:, None]
    perfect = np.column_stack([each.solution.perfect for each in two.first]) & known
    status = worst(
        cov.sandwich(fit).status,
        *(test.status for test, _ in tests),
        Status.PERFECT_FIT.where(perfect.any(axis=1)),
    )
    shown = fit.x.shown(fit.n_groups)[:, n:]
    columns = {
        "term": Labels(fit.x.names[n:], np.arange(len(two.first))[None]),
        **{name: only(known, values) for name, values in numbers.items()},
        "n_obs": fit.n_obs,
        "status": status,
    }
    table = Table(columns, shown | ~shown.any(axis=1, keepdims=True))  # type: ignore[arg-type]
    return cautioned(table, cov.sandwich(two.first[0]), inference, df.max(axis=1))


def overidentification(fit: Fit, cov: Covariance) -> Table:
    """Sargan's n·R², or Hansen's J at the two-step estimate.

    Absorbed effects shorten the residuals, so both are scaled to the rows that those leave.
    """
    two = _stages(fit)
    space, z, status = two.space, two.space.instruments, cov.sandwich(fit).status
    df, residual = two.spare, two.residual
    if (none := _untestable(fit)) is not None:
        name, blank = "sargan" if isinstance(cov, Classical) else "hansen_j", df * np.nan
        return Outcome(name, blank, "chi2", blank, none, df).table(fit.n_obs)
    if isinstance(cov, Classical):
        name, explained = "sargan", linalg.inner(residual[:, z], residual[:, z])
        statistic = fit.solution.n * explained / linalg.inner(residual, residual)
    else:
        name, weights = "hansen_j", stages.weights(two, cov)
        slopes = stages.efficient(two, weights).solution.slopes
        moments = (space.y - linalg.times(linalg.transpose(two.x), slopes))[:, z]
        statistic = only(
            weights.valid, linalg.inner(linalg.times(weights.inverse, moments), moments)
        )
        status = worst(status, weights.failure * fit.sound)
    statistic = only(fit.sound & (df > 0), statistic * (1 - cov.spent(fit) / fit.solution.n))
    status = worst(status, Status.NO_VARIATION.where(fit.sound & (df <= 0)))
    outcome = Outcome(name, statistic, "chi2", distributions.chi2_tail(statistic, df), status, df)
    terms = fit.solution.kept[:, : space.n_exogenous].sum(axis=1)
    crowded = (terms > _CROWDED * fit.solution.n) & (Trait.CLUSTER not in cov.traits)
    return replace(outcome.table(fit.n_obs), cautions={_MANY: crowded & np.isfinite(statistic)})


def endogeneity(fit: Fit, cov: Covariance, inference: Inference) -> Table:
    """Durbin, Wu and Hausman's test, in its regression form."""
    two = _stages(fit)
    space, k = two.space, len(fit.x)
    own = space.variables[:, space.endogenous] * two.endogenous[:, :, None]
    x = np.concatenate([two.x * two.usable[:, :, None], own - space.known(own)], axis=1)
    places = [*space.regressors, *space.endogenous]
    noise = space.noise[:, places] * (np.arange(len(places)) >= k)
    wider = space.regression(places, x, space.y, space.axes(x, noise))
    sandwich, used = cov.sandwich(wider), wider.solution.kept & (np.arange(len(places)) >= k)
    joint = sandwich.joint(
        np.broadcast_to(np.eye(len(places)), wider.bread.shape), wider.coordinates, used
    )
    df = used.sum(axis=1)
    f, df_denom = joint.as_f(df, inference)
    failure = worst(
        sandwich.failure,
        joint.status,
        Status.NO_VARIATION.where(df == 0),
        Status.PERFECT_FIT.where(wider.solution.perfect),
        Status.TOO_FEW_ROWS.where(wider.df <= 0),
    )
    status, f = worst(cov.sandwich(fit).status, failure * fit.sound), only(fit.sound, f)
    p_value = distributions.f_tail(f, df, df_denom)
    outcome = Outcome("endogeneity", f, "F", p_value, status, df, df_denom)
    return cautioned(outcome.table(fit.n_obs), sandwich, inference, df)


def anderson_rubin(fit: Fit, cov: Covariance, value: float, inference: Inference) -> Table:
    two = _stages(fit)
    space, z, df = two.space, two.space.instruments, two.space.n_instruments
    if len(space.endogenous) > 1:
        names = fit.x.names[space.n_exogenous :]
        raise ValueError(f"`anderson_rubin` takes one endogenous term, and the fit has {names}")
    if (status := _untestable(fit)) is not None:
        return _blank(fit, ANDERSON_RUBIN, status)
    d, able = space.variables[:, space.endogenous[0]], _testable(fit) & two.endogenous[:, 0]
    own = space.on_instruments(space.y - value * d)
    joint = stages.relevance(space, cov.sandwich(own))
    f, df_denom = joint.as_f(df, inference)
    f = only(able, f)

    # In units in which b = centre + unit·t, the residual is e − t·d, and both have the length 1.
    outside = slice(space.n_exogenous, None)
    centre = linalg.inner(space.y[:, outside], d[:, outside]) / linalg.inner(
        d[:, outside], d[:, outside]
    )
    e = space.y - centre[:, None] * d
    e_length, d_length = (np.linalg.norm(each[:, outside], axis=1) for each in (e, d))
    e, d = np.nan_to_num(e / e_length[:, None]), np.nan_to_num(d / d_length[:, None])
    limit = (
        distributions.f_quantile(inference.level, df, df_denom)
        / joint._replace(chi2=df**0).as_f(df, inference)[0]
    )

    def room(t: float) -> Array:
        """Positive definite where the test accepts."""
        residual = np.nan_to_num((e - t * d) * e_length[:, None])
        meat, moments = cov.sandwich(space.on_instruments(residual)).meat.matrix, residual[:, z]
        both = limit[:, None, None] * meat[:, z, z] - moments[:, :, None] * moments[:, None, :]
        return np.asarray(both / e_length[:, None, None] ** 2)

    below, at, above = map(room, (-1.0, 0.0, 1.0))
    ends = definite_interval(
        at, (above - below) / 2, (above + below) / 2 - at, own.solution.kept[:, z]
    )
    low, high = only(np.isfinite(f), centre[:, None] + (e_length / d_length)[:, None] * ends).T
    failure = worst(
        cov.sandwich(own).failure,
        joint.status,
        Status.NO_INTERVAL.where(np.isfinite(f) & np.isnan(low)),
        Status.PERFECT_FIT.where(own.solution.perfect),
        Status.NOT_IDENTIFIED.where(df == 0),
    )
    first = np.where(fit.status == Status.NOT_IDENTIFIED, Status.OK, fit.status)
    columns = {
        "statistic": f,
        "p_value": distributions.f_tail(f, df, df_denom),
        "conf_low": low,
        "conf_high": high,
        "n_obs": fit.n_obs,
        "status": worst(first, failure * able),
    }
    return cautioned(Table(columns), cov.sandwich(own), inference, df)


def figures(fit: Fit, cov: Covariance, inference: Inference) -> list[Figure]:
    if not (two := _stages(fit)).space.n_instruments.any():
        return []
    tests = stages.first_stage_tests(two, cov)
    f = [
        only(own, t.as_f(m, inference)[0])
        for own, (t, m) in zip(two.endogenous.T, tests, strict=True)
    ]
    names = fit.x.names[two.space.n_exogenous :] if len(tests) > 1 else []
    found = [Figure("First-stage F", f, 1, names)]
    if len(tests) > 1:
        found.append(Figure("Conditional F", list(stages.conditional_f(two, cov).T), 1, names))
    elif tests and (two.space.n_instruments > 1).any():
        found.append(Figure("Effective F", list(stages.effective_f(two, cov).T), 1))
    p_value = np.asarray(overidentification(fit, cov).columns["p_value"])
    return [*found, Figure("Overidentification p", [p_value])]
