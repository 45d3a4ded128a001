-- The tests that need a group's rows in order: Goldfeld-Quandt, Brown-Forsythe and Durbin-Watson.

-- The fits with a test's `sums`, which have a `census`, a `statistic` and a `failure`.
CREATE OR REPLACE MACRO _het_outcomes(fits, sums) AS TABLE
    SELECT
        fit.key,
        fit.n,
        _het_worst(fit.status, failure) AS status,
        summed.* EXCLUDE (g, census, failure)
            REPLACE (CASE WHEN failure IS NULL THEN statistic END AS statistic)
    FROM query_table(fits) AS fit
    LEFT JOIN query_table(sums) AS summed USING (g)
    WHERE CASE WHEN fit.sound THEN _het_same_rows(fit.census, summed.census) ELSE true END;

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
            high.sse / high.df / (low.sse / low.df) AS statistic,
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
        map_concat(_het_uncounted(_het_model(y, x, "by", weights, intercept, fit), frequency, 'het_goldfeld_quandt'), MAP {
            'order_by': _het_names(order_by),
            'drop': _het_names(drop),
            'alternative': _het_names(alternative)}),
        _het_test_columns(),
        $$
        ends AS (FROM _het_goldfeld_quandt(
            'scored', 'fit', {k}, {intercept}, {streamed}, '{sorter}', {drop})),
        outcomes AS (SELECT *, 'F' AS distribution FROM _het_outcomes('fit', 'ends')),
        result AS (FROM _het_test_table('outcomes', 'goldfeld_quandt', {alternative}))
        $$,
        ordered := true);
COMMENT ON MACRO TABLE het_goldfeld_quandt IS
    'The Goldfeld-Quandt test: the variances at both ends of the sorted rows. One row per group.';

-- The analysis of variance of the residuals' distances from their class median. A quantity is split
-- at its median, and anything else has a class for each value. Two classes give t, low minus high.
CREATE OR REPLACE MACRO _het_brown_forsythe(rows_in) AS TABLE
    WITH _het_classed AS (
        SELECT
            g, witness, e,
            CASE
                WHEN quantity
                    THEN (rank() OVER upward > (count(*) OVER (PARTITION BY g) + 1) // 2)::BIGINT
                ELSE rank() OVER upward
            END AS class
        FROM query_table(rows_in)
        WINDOW upward AS (PARTITION BY g ORDER BY splitter ASC)),
    _het_classes AS (
        SELECT
            g, class,
            _het_census(witness) AS part,
            avg(distance) AS mean,
            var_pop(distance) * count(*) AS squares,
            sum(e * e) AS sse
        FROM (SELECT *, abs(e - median(e) OVER (PARTITION BY g, class)) AS distance
            FROM _het_classed)
        GROUP BY g, class),
    _het_summed AS (
        SELECT
            g,
            _het_recount(part) AS census,
            count(*) AS classes,
            sum(part.n) - count(*) AS df_within,
            sum(squares) AS inside,
            sum(part.n * pow(mean - grand_mean, 2)) / (classes - 1) / (inside / df_within) AS f,
            arg_min(mean, class) - arg_max(mean, class) AS contrast,
            sum(sse) AS total
        FROM (
            SELECT *, sum(part.n * mean) OVER whole / sum(part.n) OVER whole AS grand_mean
            FROM _het_classes
            WINDOW whole AS (PARTITION BY g))
        GROUP BY g)
    SELECT
        g, census,
        CASE
            WHEN df_within <= 0 THEN 'too_few_rows'
            WHEN classes < 2 OR inside <= 1e-20 * total THEN 'no_variation'
        END AS failure,
        classes > 2 AS several,
        CASE WHEN several THEN f ELSE sign(contrast) * _het_sqrt(f) END AS statistic,
        CASE WHEN several THEN classes - 1 ELSE df_within END AS df,
        df_within AS df_denom
    FROM _het_summed;

CREATE OR REPLACE MACRO het_brown_forsythe(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, split_by := NULL,
    fit := NULL, frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(_het_uncounted(_het_model(y, x, "by", weights, intercept, fit), frequency, 'het_brown_forsythe'),
            MAP {'split_by': _het_names(split_by)}),
        _het_test_columns(),
        $$
        split AS (
            SELECT
                g, witness, e, {sorter} AS splitter,
                '{sorter}' <> 'sorter' OR _het_is_temporal(typeof(splitter))
                    OR (_het_is_numeric(typeof(splitter)) AND typeof(splitter) <> 'BOOLEAN')
                    AS quantity
            FROM scored),
        classes AS (FROM _het_brown_forsythe('split')),
        outcomes AS (
            SELECT *, CASE WHEN several AND statistic IS NOT NULL THEN 'F'
                ELSE 't' END AS distribution
            FROM _het_outcomes('fit', 'classes')),
        result AS (FROM _het_test_table('outcomes', 'brown_forsythe'))
        $$);
COMMENT ON MACRO TABLE het_brown_forsythe IS
    'The Brown-Forsythe test: the residuals'' spread in two or more classes. One row per group.';

CREATE OR REPLACE MACRO het_durbin_watson(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, "time" := NULL, fit := NULL,
    frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_uncounted(_het_model(y, x, "by", weights, intercept, fit), frequency, 'het_durbin_watson'), MAP {'time': _het_names("time")}),
        _het_test_columns(),
        $$
        series AS (
            SELECT
                g, witness, e,
                clock AS moment  -- if timed
                position AS moment  -- unless timed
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
                sum(jump * jump) / sum(e * e) AS statistic,
                CASE WHEN bool_or(tied) THEN 'duplicate_time' END AS failure
            FROM jumps
            GROUP BY g),
        outcomes AS (
            SELECT *, 'normal' AS distribution, NULL::DOUBLE AS df, NULL::DOUBLE AS df_denom
            FROM _het_outcomes('fit', 'ratios')),
        result AS (FROM _het_test_table('outcomes', 'durbin_watson'))
        $$,
        ordered := "time" IS NULL);
COMMENT ON MACRO TABLE het_durbin_watson IS
    'The Durbin-Watson test of successive residuals, in time or input order. One row per group.';
