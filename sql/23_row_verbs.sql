-- The verbs that give a row for each row: het_augment and het_predict.

CREATE OR REPLACE MACRO _het_predicted() AS ['fitted', 'std_error', 'lower', 'upper'];

-- The select list of the `columns` that a verb adds from `result`.
CREATE OR REPLACE MACRO _het_added_columns(columns, prefix) AS
    _het_join(list_transform(columns, lambda _added: format(
        '_het_finite(result.{}::DOUBLE) AS {}', _added, _het_name(concat(prefix, _added)))), ', ');

-- A condition that stops the query if `source` has one of them, which DuckDB would silently rename.
CREATE OR REPLACE MACRO _het_unclaimed_text(source, columns, prefix) AS format($$(
        SELECT CASE WHEN count(*) = 0 THEN true ELSE error(
            'het: the rows already have ' || string_agg(column_name, ', ')
            || '; use prefix, as in prefix := ''het_''') END
        FROM (DESCRIBE FROM {})
        WHERE list_contains({}, lower(column_name)))$$,
    source, _het_strings(list_transform(columns, lambda _added: lower(concat(prefix, _added)))));

-- The text that gives the rows of `placed` in their order, each with the `columns` of `result`.
CREATE OR REPLACE MACRO _het_extension_text(source, placed, columns, prefix) AS format($$
    SELECT unnest(given.original), {}
    FROM {} AS given
    LEFT JOIN result ON result.position = given.position
    WHERE {}
    ORDER BY given.position ASC$$,
    _het_added_columns(columns, prefix), placed, _het_unclaimed_text(source, columns, prefix));

-- Adds std_error, lower and upper to rows with fitted, its variance, critical, and `noise`, the
-- variance of the row's error.
CREATE OR REPLACE MACRO _het_intervals(rows_in, kind) AS TABLE
    SELECT
        *,
        _het_sqrt(variance) AS std_error,
        critical * CASE kind
            WHEN 'confidence' THEN std_error
            WHEN 'prediction' THEN CASE WHEN noise > 0 THEN _het_sqrt(variance + noise) END
        END AS margin,
        fitted - margin AS lower,
        fitted + margin AS upper
    FROM query_table(rows_in);

CREATE OR REPLACE MACRO het_augment(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, prefix := '', fit := NULL,
    frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, fit, frequency), MAP {'prefix': _het_names(prefix)}),
        NULL,
        $$
        -- After gls or fgls, an exact fit has no weights.
        weighed AS (FROM fit WHERE sound OR (estimated AND {modelled} = 0)),
        influence AS (
            SELECT position, w, standard, n, rank, sound, 0 {k: + q# * q#} AS h
            FROM _het_score('weighted_rows', 'weighed', {k}, {whitening})
            JOIN weighed USING (g)),
        studentized AS (
            SELECT
                position, w, rank,
                CASE WHEN _het_is_exact(h) THEN 1 ELSE h END AS leverage,
                CASE WHEN sound AND leverage < 1
                    THEN standard * _het_sqrt((n - rank) / n / (1 - h)) END
                    AS std_residual
            FROM influence),
        result AS (
            SELECT
                position, leverage, std_residual,
                CASE WHEN estimated THEN fitted END AS fitted,
                CASE WHEN estimated AND isfinite(fitted) THEN residual END AS residual,
                std_residual * std_residual * leverage / ((1 - leverage) * rank) AS cooks_d,
                CASE WHEN weight = 0 OR copies = 0 THEN 0 ELSE studentized.w END AS weight
            FROM _het_project('numbered_rows', 'fit', {k}, 'estimated')
            LEFT JOIN studentized USING (position))
        $$,
        ordered := true,
        ending := _het_extension_text(
            '_het_source', 'model_rows',
            ['fitted', 'residual', 'leverage', 'std_residual', 'cooks_d', 'weight'], prefix));
COMMENT ON MACRO TABLE het_augment IS
    'Every row of the source, in order, with its fitted value, residual, leverage and influence.';

-- Stop if a new row belongs to several groups, as under a collation that the fit's keys lack.
CREATE OR REPLACE MACRO _het_one_match(matches, n_rows) AS
    CASE WHEN matches = n_rows THEN true ELSE error(
        'het: a key of the new rows equals several of the fit''s; give it the type and the '
        || 'collation of the source''s') END;

-- Whether the centred regressors `d` keep every relation that made a term collinear, to within
-- the `slack` of one row. Such a term is not `kept`: it has 0 there.
CREATE OR REPLACE MACRO _het_is_spanned(d, relations, kept, slack) AS
    list_bool_and(list_transform(kept, lambda _kept, _j: _kept > 0
        OR abs(list_sum(list_transform(d, lambda _d, _i: _d * relations[_j][_i])))
        <= list_sum(list_transform(d, lambda _d, _i:
            abs(relations[_j][_i]) * (1e-8 * abs(_d) + slack[_i])))));

-- A fit's slack for one row.
CREATE OR REPLACE MACRO _het_row_slack(slack, census) AS
    _het_scale(slack[:-2], 32 / sqrt(abs(census.weight)));

-- The error of a new row has the variance of the fit over the row's weight, or its known one.
CREATE OR REPLACE MACRO het_predict(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    new := NULL, "interval" := NULL, prefix := '', cov := 'classical', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, non_estimable := 'keep', frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        _het_unless(
            map_concat(
                _het_model(y, x, "by", weights, intercept, fit, frequency),
                _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
                MAP {
                    'new': _het_names(new),
                    'non_estimable': _het_names(non_estimable),
                    'interval': _het_names("interval"),
                    'prefix': _het_names(prefix),
                    'level': _het_names(level),
                    'dist': _het_names(dist)
                }),
            CASE WHEN new IS NULL
                THEN 'het_predict needs new, the name of a table of the rows to predict' END),
        NULL,
        $$
        new_rows AS MATERIALIZED (
            FROM _het_rows('_het_new', {new_inputs}, {intercept}, true, true, true)),
        new_known AS NOT MATERIALIZED (FROM new_rows WHERE NOT stranger),
        new_numbered AS MATERIALIZED (FROM _het_numbered('new_known', 'keyed_start')),
        new_weighted AS NOT MATERIALIZED (
            FROM _het_weigh(  -- if reweighs
                'new_numbered', 'functions', {k}, {fit_z}, {fit.variance})  -- if reweighs
            FROM new_numbered  -- unless reweighs
        ),
        predictors AS MATERIALIZED (
            SELECT
                * REPLACE (_het_df(df, {dist}) AS df),
                inflation * sse / (
                    n - rank * (inverse_information IS NULL)::INTEGER) AS error_variance
            FROM covaried
            WHERE estimated),
        bounded AS (FROM _het_with_critical('predictors', {level})),
        located AS (
            SELECT *, [{k: coalesce(p#, 'nan'),}] AS direction
            FROM _het_project(
                'new_weighted', 'bounded', {k},
                'valid, meat, blind, critical, error_variance, scale, '
                    || 'origin AS centre, relations, _het_diagonal(basis) AS kept, '
                    || '_het_row_slack(slack, census) AS slack')
            WHERE (SELECT _het_one_match(count(*), count(DISTINCT position)) FROM new_numbered)
                AND _het_is_spanned(  -- if spanned
                    [{k: x# - centre[#] + x#_rest,}], relations, kept, slack)  -- if spanned
        ),
        errors_of_fit AS (
            SELECT
                *,
                CASE WHEN valid AND isfinite(fitted) AND NOT _het_is_blind(direction, blind)
                    THEN _het_form(direction, meat, direction) END AS variance,
                scale * omega AS noise  -- if known_noise
                error_variance / w AS noise  -- unless known_noise
            FROM located),
        result AS (FROM _het_intervals('errors_of_fit', {interval}))
        $$,
        ending := _het_extension_text('_het_new', 'new_rows', _het_predicted(), prefix));
COMMENT ON MACRO TABLE het_predict IS
    'Every row of the table named by new, in order, with its prediction, error and interval.';
