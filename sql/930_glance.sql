-- A fit's statistics.

-- The columns of het_glance. Each slope's orthonormal coordinate is free of the intercept, so the F
-- test is on those. `departure` is Q'e, which is 0 unless the estimate is no least-squares fit.
CREATE OR REPLACE MACRO _het_glance(rows_in, covaried, k, intercept, label, dist) AS TABLE
    FROM query(_het_fill($$
        WITH glance_sums AS (
            SELECT
                g,
                _het_census(witness) AS later_census,
                sum(_het_ln(w) * copies) AS log_weight,
                [{k: sum(q# * (response - e) * copies),}] AS effects,
                [{k: sum(q# * e * copies),}] AS departure
            FROM {rows}
            GROUP BY g),
        glance_slopes AS (
            SELECT
                *,
                _het_apply(directions, coalesce(effects, _het_axis({k}, 1, 0))) AS target
            FROM (
                SELECT *, list_transform(basis, lambda line, j:
                    _het_axis({k}, j, j > {intercept} AND line[j] > 0)) AS directions
                FROM {covaried})
            LEFT JOIN glance_sums USING (g)
            WHERE CASE WHEN sound THEN _het_same_rows(census, later_census) ELSE true END),
        glance_parts AS (
            SELECT
                g, key, n, n_rows, iterations, status, sound,
                CASE WHEN estimated THEN rank - {intercept} END AS df_model,
                CASE WHEN estimated THEN n - rank END AS df_resid,
                CASE WHEN estimated THEN sse END AS sse,
                _het_dot(target, target) + 2 * _het_dot(target, departure)
                    - {intercept} * pow(departure[1], 2) AS gained,
                -- A response that does not vary has no R^2.
                CASE
                    WHEN sound THEN gained / _het_divisor(gained + sse)
                    WHEN df_resid > 0
                        AND explained > 1e-28 * pow(origin[-1] * _het_inverse(basis[1][1]), 2)
                        THEN 1
                END AS r_squared,
                CASE WHEN sound THEN
                    -n / 2 * (_het_ln(2 * pi() * sse / n) + 1) + (log_weight - log_determinant) / 2
                END AS log_likelihood,
                rank + parameters AS counted,
                chi2 / _het_divisor(df_model) AS f_statistic,
                f_statistic AS f,
                df_model AS df1,
                _het_df(df, '{dist}') AS df2
            FROM _het_joint('glance_slopes', {k}))
        SELECT
            *,
            1 AS place,
            n AS n_obs,
            n_rows - n AS n_dropped,
            1 - (1 - r_squared) * (n - {intercept}) / _het_divisor(df_resid) AS adj_r_squared,
            _het_sqrt(sse / _het_divisor(df_resid)) AS sigma,
            above AS f_p_value,
            -2 * log_likelihood + 2 * counted AS aic,
            -2 * log_likelihood + _het_ln(n) * counted AS bic,
            '{label}' AS cov
        FROM _het_with_tails('glance_parts')
        $$,
        MAP {
            'rows': rows_in,
            'covaried': covaried,
            'k': _het_count(k),
            'intercept': _het_count(intercept),
            'label': label,
            'dist': dist
        }));

CREATE OR REPLACE MACRO het_glance(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, cov := 'classical',
    dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, fit, frequency),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
            MAP {'dist': _het_names(dist)}),
        'n_obs n_dropped df_model df_resid r_squared adj_r_squared sigma sse f_statistic f_p_value '
            || 'log_likelihood aic bic iterations cov status',
        _het_link($$
        coefficients AS (FROM _het_coefficients('covaried', {k})),
        checked AS (SELECT * EXCLUDE (directions) FROM _het_variances('coefficients')),
        result AS (FROM _het_glance('scored', 'checked', {k}, {intercept}, {label}, {dist}))
        $$));
COMMENT ON MACRO TABLE het_glance IS
    'A fit''s R-squared, sigma, F test and likelihood. One row per group.';
