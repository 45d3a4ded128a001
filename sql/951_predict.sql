-- Predictions for new rows.

-- Stop if a new row belongs to several groups, as under a collation that the fit's keys lack.
CREATE OR REPLACE MACRO _het_one_match(matches, n_rows) AS
    CASE WHEN matches = n_rows THEN true ELSE error(
        'het: a key of the new rows equals several of the fit''s; give it the type and the '
        || 'collation of the source''s') END;

-- The error of a new row has the variance of the fit over the row's weight, or its known one.
CREATE OR REPLACE MACRO het_predict(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    new := NULL, "interval" := NULL, prefix := '', cov := 'classical', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, non_estimable := 'keep', frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, fit, frequency),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
            MAP {
                'new': _het_unless(_het_names(new), CASE WHEN new IS NULL
                    THEN 'het_predict needs new, the name of a table of the rows to predict' END),
                'non_estimable': _het_names(non_estimable),
                'interval': _het_names("interval"),
                'prefix': _het_names(prefix),
                'level': _het_names(level),
                'dist': _het_names(dist)
            }),
        NULL,
        _het_link($$
        new_rows AS MATERIALIZED (
            FROM _het_rows(
                '_het_new', _het_inputs_of({inputs}, {new_options}), {intercept}, true, true, true)),
        new_known AS NOT MATERIALIZED (FROM new_rows WHERE NOT stranger),
        <<new terms>>
        new_numbered AS MATERIALIZED (FROM _het_numbered('new_terms', 'keyed_start')),
        $$ || CASE WHEN "interval"::VARCHAR = 'prediction' AND len(_het_names(omega)) = 0
            THEN '<<new weights>>'
            ELSE 'new_weighted AS NOT MATERIALIZED (FROM new_numbered),' END || $$
        predictors AS MATERIALIZED (
            SELECT
                * REPLACE (_het_df(df, {dist}) AS df),
                inflation * sse / _het_divisor(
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
                error_variance / _het_divisor(w) AS noise  -- unless known_noise
            FROM located),
        result AS (FROM _het_intervals('errors_of_fit', {interval}))
        $$,
        slots := MAP {
            'spanned': _het_flag(non_estimable::VARCHAR = 'null'),
            'known_noise': _het_flag("interval"::VARCHAR = 'prediction' AND len(_het_names(omega)) > 0),
            'new_options': _het_strings(['x', 'by'] || CASE
                WHEN "interval"::VARCHAR IS DISTINCT FROM 'prediction' THEN []
                WHEN len(_het_names(omega)) > 0 THEN ['omega']
                ELSE ['weights', 'fit.z']
            END)
        },
        parts := MAP {'other sources': $$
            _het_new AS NOT MATERIALIZED (
                FROM _het_open({new}, _het_inputs_of({inputs}, {new_options}), true)),
        $$}),
        ending := _het_extension_text('_het_new', 'new_rows', _het_predicted(), prefix));
COMMENT ON MACRO TABLE het_predict IS
    'Every row of the table named by new, in order, with its prediction, error and interval.';
