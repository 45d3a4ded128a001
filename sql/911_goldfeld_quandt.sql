-- Goldfeld and Quandt: is the variance larger at one end of the sorted rows?

-- Fit the two ends of the sorted rows apart, as the groups 2g and 2g + 1, and divide the high end's
-- mean square by the low end's. After gls the rows are the whitened ones.
CREATE OR REPLACE MACRO _het_goldfeld_quandt(rows_in, fits, k, intercept, raw, sorter, share)
    AS TABLE
    FROM query(_het_fill($$
        WITH gq_ranked AS NOT MATERIALIZED (
            SELECT
                g, witness,
                w, {k: x#, x#_rest,} y, y_rest,  -- if raw
                1e0 AS w, {k: q# AS x#,} response AS y,  -- unless raw
                row_number() OVER (PARTITION BY g ORDER BY {sorter} ASC, position ASC) AS place,
                count(*) OVER (PARTITION BY g) AS n
            FROM {rows}),
        gq_ends AS MATERIALIZED (
            SELECT * REPLACE (2 * g + (2 * place > n)::INTEGER AS g)
            FROM gq_ranked
            WHERE place <= floor((1 - {share}) / 2 * n)
                OR place >= ceil((1 + {share}) / 2 * n + 0.01)),
        gq_fits AS MATERIALIZED (
            SELECT g, solved, sse, n - rank AS df
            FROM _het_least_squares('gq_ends', {k}, {intercept}, NULL, '{k: x#,} y'))  -- if raw
            FROM _het_least_squares('gq_ends', {k}, false))  -- unless raw
        SELECT
            fit.g,
            fit.census,
            high.sse * _het_inverse(high.df) * low.df / _het_divisor(low.sse) AS statistic,
            high.df AS df,
            low.df AS df_denom,
            CASE
                WHEN NOT (low.solved AND high.solved) THEN 'non_finite'
                WHEN (low.df > 0 AND high.df > 0) IS NOT true THEN 'too_few_rows'
                WHEN low.sse = 0 OR high.sse = 0 THEN 'perfect_fit'
            END AS failure
        FROM {fits} AS fit
        LEFT JOIN gq_fits AS low ON low.g = 2 * fit.g
        LEFT JOIN gq_fits AS high ON high.g = 2 * fit.g + 1
        WHERE fit.sound
        $$,
        MAP {
            'rows': rows_in,
            'fits': fits,
            'k': _het_count(k),
            'intercept': intercept::VARCHAR,
            'raw': _het_count(raw),
            'sorter': sorter,
            'share': _het_double(share)
        }));

CREATE OR REPLACE MACRO het_goldfeld_quandt(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    order_by := NULL, drop := 0.2, alternative := 'increasing', fit := NULL, frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(_het_model(y, x, "by", weights, intercept, fit), MAP {
            'order_by': _het_names(order_by),
            'drop': _het_names(drop),
            'alternative': _het_names(alternative)}),
        _het_test_columns(),
        _het_link($$
        ends AS (FROM _het_goldfeld_quandt(
            'scored', 'fit', {k}, {intercept}, {whitening} = 'none', '{sorter}', {drop})),
        outcomes AS (SELECT *, 'F' AS distribution FROM _het_outcomes('fit', 'ends')),
        result AS (FROM _het_test_table('outcomes', 'goldfeld_quandt', {alternative}))
        $$,
        rules := MAP {
            'order_by': 'ordering AS sorter',
            'drop': 'at least 0 and below 1',
            'alternative': 'one of increasing, decreasing, two-sided'
        },
        slots := MAP {'ordered': '1', 'sorter': _het_sorter(order_by)},
        complaint := _het_uncountable(_het_names(frequency), 'het_goldfeld_quandt')));
COMMENT ON MACRO TABLE het_goldfeld_quandt IS
    'The Goldfeld-Quandt test: the variances at both ends of the sorted rows. One row per group.';
