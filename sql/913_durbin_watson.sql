-- Durbin and Watson: does a residual follow the one before it?

CREATE OR REPLACE MACRO het_durbin_watson(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, "time" := NULL, fit := NULL,
    frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, fit), MAP {'time': _het_names("time")}),
        _het_test_columns(),
        _het_link($$
        series AS (
            SELECT
                g, witness, e,
                clock AS moment  -- unless ordered
                position AS moment  -- if ordered
            FROM scored),
        jumps AS (
            SELECT g, witness, e, e - lag(e) OVER onward AS jump,
                moment = lag(moment) OVER onward AS tied
            FROM series
            WINDOW onward AS (PARTITION BY g ORDER BY moment ASC)),
        ratios AS (
            SELECT
                g,
                _het_census(witness) AS census,
                sum(jump * jump) / _het_divisor(sum(e * e)) AS statistic,
                CASE WHEN bool_or(tied) THEN 'duplicate_time' END AS failure
            FROM jumps
            GROUP BY g),
        outcomes AS (
            SELECT *, 'normal' AS distribution, NULL::DOUBLE AS df, NULL::DOUBLE AS df_denom
            FROM _het_outcomes('fit', 'ratios')),
        result AS (FROM _het_test_table('outcomes', 'durbin_watson'))
        $$,
        rules := MAP {'time': 'ordering AS clock'},
        slots := MAP {'ordered': _het_flag(len(_het_names("time")) = 0)},
        complaint := _het_uncountable(_het_names(frequency), 'het_durbin_watson')));
COMMENT ON MACRO TABLE het_durbin_watson IS
    'The Durbin-Watson test of successive residuals, in time or input order. One row per group.';
