-- The covariance matrix of the coefficients.

CREATE OR REPLACE MACRO het_vcov(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, cov := 'classical',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_arranged(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb, "window"),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2)),
        'term other_term covariance',
        _het_link($$
        coefficients AS (FROM _het_coefficients('covaried', {k})),
        cells AS (
            SELECT key, variances, {names} AS listed, _het_sandwich(directions, meat) AS matrix,
                unnest(range({k} * {k})) AS place
            FROM _het_variances('coefficients')),
        result AS (
            SELECT
                key, place,
                place // {k} + 1 AS i,
                place % {k} + 1 AS j,
                listed[i] AS term,
                listed[j] AS other_term,
                CASE WHEN variances[i] + variances[j] IS NOT NULL
                    THEN matrix[least(i, j)][greatest(i, j)] END AS covariance
            FROM cells
            WHERE term || other_term IS NOT NULL)
        $$));
COMMENT ON MACRO TABLE het_vcov IS
    'The covariance matrix of the coefficients. One row per group and pair of terms.';
