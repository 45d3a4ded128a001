-- GLS with errors that follow the one before.

-- AR(1): unless it is given, rho is the sum of e(t) e(t - 1) over that of e(t - 1)^2.
CREATE OR REPLACE MACRO _het_ar1(rows_in, start, k, rho) AS TABLE
    WITH _het_start AS (FROM query_table(start) WHERE sound),
    _het_lagged AS (
        SELECT g, e, lag(e) OVER earlier AS before, series = lag(series) OVER earlier AS repeated
        FROM _het_score(rows_in, '_het_start', k)
        WINDOW earlier AS (PARTITION BY g ORDER BY series ASC)),
    _het_summed AS (
        SELECT
            g,
            bool_or(repeated) AS ambiguous,
            coalesce(rho::DOUBLE, sum(e * before) / _het_divisor(sum(before * before))) AS correlation
        FROM _het_lagged
        GROUP BY g)
    SELECT
        g, correlation,
        CASE
            WHEN ambiguous THEN 'duplicate_time'
            WHEN rho IS NULL AND (1 - abs(correlation) > 1e-10 AND isfinite(correlation))
                IS NOT true
                THEN 'nonpositive_variance'
        END AS failure,
        false AS pending,
        0 AS iterations,
        (rho IS NULL)::INTEGER AS parameters,
        -_het_ln(1 - correlation * correlation) AS log_determinant,
        1 / _het_divisor(1 - correlation * correlation) AS inflation,
        [CASE WHEN ambiguous IS NOT true THEN correlation END] AS estimates
    FROM _het_summed;

CREATE OR REPLACE MACRO _het_ar1_link(options) AS _het_link(
    $$
    errors AS MATERIALIZED (FROM _het_ar1('numbered_rows', 'start', {k}, {fit.rho})),
    $$ || _het_whitened(),
    rules := MAP {'fit.time': 'ordering AS series', 'fit.rho': 'NULL or above -1 and below 1'},
    slots := MAP {'estimator_name': '''GLS (AR1)''', 'parameters': '[''rho'']'});
