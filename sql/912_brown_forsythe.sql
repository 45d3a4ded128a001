-- Brown and Forsythe: is the residuals' spread the same in each class?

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
            sum(part.n * pow(mean - grand_mean, 2)) / _het_divisor(classes - 1)
                * df_within / _het_divisor(inside) AS f,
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
        map_concat(_het_model(y, x, "by", weights, intercept, fit),
            MAP {'split_by': _het_names(split_by)}),
        _het_test_columns(),
        _het_link($$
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
        $$,
        rules := MAP {'split_by': 'label AS sorter'},
        slots := MAP {'sorter': _het_sorter(split_by)},
        complaint := _het_uncountable(_het_names(frequency), 'het_brown_forsythe')));
COMMENT ON MACRO TABLE het_brown_forsythe IS
    'The Brown-Forsythe test: the residuals'' spread in two or more classes. One row per group.';
