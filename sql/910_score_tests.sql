-- Breusch-Pagan, Koenker and White: does a regression on z explain the squared residuals?

-- The pairs (i, j) of m columns whose products White's expansion has, in order.
CREATE OR REPLACE MACRO _het_pairs(m, crossed) AS
    flatten(list_transform(range(1, m + 1), lambda _left: list_transform(
        range(_left, CASE WHEN crossed THEN m ELSE _left END + 1), lambda _right:
            [_left, _right])));

-- The text once for each pair, with # and @ for its two columns and ~ for its place among the
-- terms.
CREATE OR REPLACE MACRO _het_each_pair(text, m, crossed) AS
    _het_join(
        list_transform(_het_pairs(m, crossed), lambda _pair, _nth: text
            .replace('#', _pair[1]::VARCHAR)
            .replace('@', _pair[2]::VARCHAR)
            .replace('~', (1 + m + _nth)::VARCHAR)),
        '');

-- The regression of the expression `response` on a constant, the columns z less their `means` and
-- times their `scales`, and the products of those. A column that is itself a square was rounded at
-- its full size, before it was centred, and its products inherit that noise.
CREATE OR REPLACE MACRO _het_quadratic(rows_in, z, crossed, response, inputs := NULL) AS TABLE
    FROM query(_het_unless(
        _het_fill($$
            WITH quadratic_raw AS NOT MATERIALIZED (
                SELECT g, witness, copies, {linear} {response} AS y FROM {rows}),
            quadratic_centres AS MATERIALIZED (
                SELECT
                    g,
                    sqrt(abs(sum(copies))) AS root_n,
                    {m: avg(z#) AS mean#, coalesce(4 / nullif(
                        max(z#) - min(z#) + max(z#_rest) - min(z#_rest), 0), 1) AS scale#,}
                FROM quadratic_raw
                GROUP BY g),
            quadratic_sizes AS (
                SELECT g, _het_scale([0, {m: size#,} {product_sizes} 0], root_n / 2e-15) AS sizes
                FROM (
                    SELECT *, {m: _het_stored_noise(
                        grain[#], abs(mean#) * scale# + (grain[#] > 0)::INTEGER, scale#, true
                    ) AS size#,}
                    FROM quadratic_centres, (SELECT [{inputs}]::DOUBLE[] AS grain FROM grains))),
            quadratic_rows AS NOT MATERIALIZED (
                SELECT g, witness, copies AS w, y, 1e0 AS x1, {regressors} {products}
                FROM (
                    SELECT *, {m: (z# - mean# + z#_rest) * scale# AS c#,}
                    FROM _het_attach(
                        'quadratic_raw', 'quadratic_centres', 'root_n, {m: mean#, scale#,}')))
            SELECT regression.*, [{m: mean#,}]::DOUBLE[] AS means,
                [{m: scale#,}]::DOUBLE[] AS scales
            FROM _het_least_squares('quadratic_rows', {p}, true, 'quadratic_sizes', NULL, 'weights')
                AS regression
            JOIN quadratic_centres USING (g)
            $$,
            MAP {
                'rows': rows_in,
                'response': response,
                'm': _het_count(len(z)),
                'p': _het_count(1 + len(z) + len(_het_pairs(len(z), crossed))),
                'linear': _het_as_z(z),
                'inputs': _het_join(coalesce(inputs, z), ', '),
                'regressors': _het_join(
                    list_transform(z, lambda _own, _nth: format('c{} AS x{}, ', _nth, _nth + 1)), ''),
                'products': _het_each_pair('c# * c@ AS x~, ', len(z), crossed),
                'product_sizes': _het_each_pair('size# + size@, ', len(z), crossed)
            }),
        _het_too_wide(
            'White''s expansion',
            1 + len(z) + len(_het_pairs(len(z), crossed)),
            'use cross := false, or het_bp with z := [het_fitted()]')));

-- The test from the regressions of e^2 / mean(e^2): n R^2, its F, or unstudentized half the
-- explained sum. Squares with a mean of 1 and a variance below 1e-18 are equal but for rounding.
CREATE OR REPLACE MACRO _het_score_test(fits, regressions, form, studentize) AS TABLE
    WITH _het_judged AS (
        SELECT
            g, fit.key, fit.n, fit.status,
            squares.explained,
            squares.sse,
            squares.explained + squares.sse AS total,
            squares.rank - 1 AS df,
            squares.n - squares.rank AS df_denom,
            fit.sound AND squares.solved AS summed,
            CASE
                WHEN NOT fit.sound THEN fit.status
                WHEN NOT _het_same_rows(fit.census, squares.census) OR NOT squares.solved
                    THEN 'non_finite'
                WHEN df_denom <= 0 THEN 'too_few_rows'
                WHEN df < 1 OR total <= 1e-18 * fit.n THEN 'no_variation'
                WHEN form = 'f' AND squares.sse = 0 THEN 'perfect_fit'
            END AS failure
        FROM query_table(fits) AS fit
        LEFT JOIN query_table(regressions) AS squares USING (g))
    SELECT
        g, key, n, df, df_denom,
        _het_worst(status, failure) AS status,
        CASE form WHEN 'f' THEN 'F' ELSE 'chi2' END AS distribution,
        CASE
            WHEN failure IS NOT NULL THEN NULL
            WHEN form = 'f' THEN explained / df / _het_divisor(sse / df_denom)
            WHEN studentize::BOOLEAN THEN n * explained / total
            ELSE explained / 2
        END AS statistic,
        CASE WHEN summed THEN 1 + total / n END AS kurtosis
    FROM _het_judged;

CREATE OR REPLACE MACRO het_bp(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    z := NULL, studentize := true, form := 'lm', fit := NULL, frequency := NULL,
    absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        _het_arranged(
            map_concat(_het_model(y, x, "by", weights, intercept, fit, frequency), MAP {
                'z': _het_names(z), 'studentize': _het_names(studentize), 'form': _het_names(form)}),
            absorb, "window"),
        _het_test_columns(),
        _het_link($$
        <<tested rows>>
        squares AS (FROM _het_auxiliary('tested_rows', {z}, 'standard * standard')),
        outcomes AS (FROM _het_score_test('fit', 'squares', {form}, {studentize})),
        result AS (FROM _het_test_table(
            'outcomes', CASE WHEN {studentize}::BOOLEAN THEN 'koenker' ELSE 'breusch_pagan' END))
        $$,
        rules := MAP {'studentize': 'one of true, false'},
        complaint := CASE WHEN form::VARCHAR = 'f' AND studentize::VARCHAR = 'false'
            THEN 'form := ''f'' is a studentized test, so it needs studentize := true' END));
COMMENT ON MACRO TABLE het_bp IS
    'Koenker''s test, or with studentize := false the Breusch-Pagan test. One row per group.';

CREATE OR REPLACE MACRO het_white(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    "cross" := true, form := 'lm', fit := NULL, frequency := NULL,
    absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        _het_arranged(
            map_concat(_het_model(y, x, "by", weights, intercept, fit, frequency), MAP {
                'z': []::VARCHAR[], 'cross': _het_names("cross"), 'form': _het_names(form)}),
            absorb, "window"),
        _het_test_columns(),
        _het_link($$
        <<tested rows>>
        squares AS (FROM _het_quadratic('tested_rows', {z}, {cross}::BOOLEAN, 'standard * standard')),
        outcomes AS (FROM _het_score_test('fit', 'squares', {form}, true)),
        result AS (FROM _het_test_table('outcomes', 'white'))
        $$));
COMMENT ON MACRO TABLE het_white IS
    'White''s test, on the regressors with their squares and products. One row per group.';
