-- The tables of an instrumental fit.

-- The number of columns that some regressors take.
CREATE OR REPLACE MACRO _het_width(names) AS
    [coalesce(list_sum(list_transform(names, lambda _name: _het_category_width(_name))), 0)::VARCHAR];

-- The options of a model, with its instruments and then its endogenous terms after x.
CREATE OR REPLACE MACRO _het_instrumented(model, endogenous, instruments, method) AS
    list_transform([model], lambda _model: map_concat(_model, MAP {
        'estimator': ['iv'],
        'method': _het_names(method),
        'x': _model['x'] || _het_names(instruments) || _het_names(endogenous),
        'n_given': _het_width(_model['x']),
        'n_instruments': _het_width(_het_names(instruments)),
        'n_endogenous': _het_width(_het_names(endogenous))
    }))[1];

-- `strengths` has a row for each group and endogenous term, and `judged` the model with its status.
CREATE OR REPLACE MACRO _het_strengths() AS $$
    stage_fits AS MATERIALIZED (FROM covaried),
    hypotheses AS (
        SELECT
            *,
            list_transform(axes, lambda axis, j: _het_scale(axis[:-2], (j > {n_exogenous})::INTEGER))
                AS directions,
            _het_apply(directions, remainder[:-2]) AS target_values
        FROM (SELECT * RENAME (target AS place) FROM stage_fits WHERE stage > 0)),
    measured AS (
        SELECT
            *,
            len(list_filter(directions, lambda d: _het_dot(d, d) > 0)) AS n_instruments,
            list_sum(_het_diagonal(own_meat)) AS trace,
            _het_dot(target_values, target_values) AS relevant,
            _het_eliminate(own_meat, own_noise) AS eliminated
        FROM (
            SELECT
                *, _het_sandwich(directions, meat) AS own_meat,
                list_transform(directions, lambda d: sqrt(_het_variance_noise(d, rounding))) AS own_noise
            FROM hypotheses)),
    -- A term that is 0 outside one class has neither a coefficient nor a variance in the others.
    screened AS (
        SELECT *, list_transform(eliminated, lambda line, j: line[j] > 0
            OR abs(_het_dot(_het_combination(line, j), target_values)) > 1e-7 * sqrt(relevant + sse))
                AS concerned
        FROM measured),
    aimed AS (
        SELECT
            * REPLACE (list_transform(directions, lambda d, j:
                _het_scale(d, (concerned[j] OR untested)::INTEGER)) AS directions),
            list_transform(target_values, lambda value, j: value * (concerned[j] OR untested)::INTEGER)
                AS target
        FROM (SELECT *, list_bool_or(concerned) IS NOT true AS untested FROM screened)),
    relevance AS MATERIALIZED (
        SELECT
            id, stage, place, df, status, chi2, restrictions, sse, usable[place] AS is_usable,
            len(list_filter(usable[{n_known} + 1:], lambda wanted: wanted)) AS n_endogenous,
            CASE WHEN valid AND trace > _het_dot(own_noise, own_noise)
                THEN relevant / _het_divisor(trace) END AS effective,
            n_instruments, relevant, estimated
        FROM _het_joint('aimed', {k})),
    strengths AS MATERIALIZED (
        SELECT
            own.*,
            CASE WHEN own.n_endogenous = 1 THEN own.effective END AS effective_f,
            CASE WHEN own.n_instruments >= own.n_endogenous THEN given.chi2 / _het_divisor(
                least(own.n_instruments - own.n_endogenous + 1, given.restrictions)) END AS conditional_f,
            CASE WHEN given.sse > 0 AND own.n_instruments > 0
                THEN coalesce(CASE WHEN own.n_endogenous = 1 THEN effective_f ELSE conditional_f END, 0) END
                    AS own_strength
        FROM relevance AS own
        JOIN relevance AS given ON own.id = given.id AND own.place = given.place
            AND given.stage >= {n_stages} - ({k} - {n_known})
        WHERE own.stage <= {k} - {n_known} AND own.is_usable AND own.estimated),
    main_fits AS (FROM stage_fits WHERE stage = 0),
    coefficients AS (FROM _het_coefficients('main_fits', {k})),
    judged AS (
        SELECT * REPLACE (
            _het_worst(status, CASE WHEN estimated AND strength < 10 THEN 'weak_instruments' END) AS status),
            list_transform({names}, lambda name, j:
                CASE WHEN j <= {n_exogenous} OR j > {n_known} THEN name END) AS own_names
        FROM _het_variances('coefficients')
        LEFT JOIN (
            SELECT id, min(own_strength) AS strength
            FROM strengths GROUP BY id) USING (id)),
    $$;

CREATE OR REPLACE MACRO het_iv(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    endogenous := [], instruments := [], method := '2sls', cov := 'HC1', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL,
    frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_instrumented(
                _het_arranged(
                    _het_model(y, x, "by", weights, intercept, NULL, frequency), absorb, "window"),
                endogenous, instruments, method),
            _het_cov(cov, cluster, "time", lags, step, NULL, NULL),
            MAP {'level': _het_names(level), 'dist': _het_names(dist)}),
        _het_coefficient_columns(),
        _het_link(_het_strengths() || $$
        result AS (FROM _het_coefficient_table('judged', own_names, {label}, {level}, {dist}))
        $$));
COMMENT ON MACRO TABLE het_iv IS 'Two-stage least squares in each group. One row per group and term.';

CREATE OR REPLACE MACRO het_first_stage(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    endogenous := [], instruments := [], method := '2sls', cov := 'HC1', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL,
    frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_instrumented(
                _het_arranged(
                    _het_model(y, x, "by", weights, intercept, NULL, frequency), absorb, "window"),
                endogenous, instruments, method),
            _het_cov(cov, cluster, "time", lags, step, NULL, NULL),
            MAP {'level': _het_names(level), 'dist': _het_names(dist)}),
        'term partial_r_squared f_statistic f_p_value effective_f conditional_f n_obs status',
        _het_link(_het_strengths() || $$
        endogenous_terms AS (
            SELECT id, key, n AS n_obs, status AS own_status, place, own_names[place] AS term
            FROM (SELECT *, unnest(range({n_known} + 1, {k} + 1)) AS place FROM judged)),
        tests AS (
            SELECT
                key, place, term, n_obs, effective_f, conditional_f,
                relevant / _het_divisor(relevant + sse) AS partial_r_squared,
                chi2 / _het_divisor(restrictions) AS f_statistic,
                f_statistic AS f, restrictions AS df1, _het_df(df, {dist}) AS df2,
                _het_worst(own_status, _het_statuses()[max(list_position(_het_statuses(),
                    CASE WHEN chi2 IS NULL THEN status END)) OVER (PARTITION BY id)]) AS status
            FROM endogenous_terms LEFT JOIN strengths USING (id, place)
            WHERE term IS NOT NULL),
        result AS (SELECT *, above AS f_p_value FROM _het_with_tails('tests'))
        $$));
COMMENT ON MACRO TABLE het_first_stage IS
    'How well the instruments explain each endogenous term. One row per group and such term.';
