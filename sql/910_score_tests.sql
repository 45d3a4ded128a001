-- Breusch-Pagan, Koenker and White: does a regression on z explain the squared residuals?

-- The test from the regressions of e^2 / mean(e^2): n R^2, its F, or unstudentized half the
-- explained sum. Squares with a mean of 1 and a variance below 1e-18 are equal but for rounding.
CREATE OR REPLACE MACRO _het_score_test(fits, regressions, form, studentize) AS TABLE
    WITH _het_judged AS (
        SELECT
            g, fit.key, fit.n, fit.status,
            squares.explained,
            squares.sse,
            squares.unexplained,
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
            WHEN studentize::BOOLEAN THEN n * explained / (explained + unexplained)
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
        linear AS (FROM _het_auxiliary('tested_rows', {z}, 'standard * standard')),
        squares AS (FROM _het_white_squares('tested_rows', 'linear', {z}, {cross}::BOOLEAN)),
        outcomes AS (FROM _het_score_test('fit', 'squares', {form}, true)),
        result AS (FROM _het_test_table('outcomes', 'white'))
        $$));
COMMENT ON MACRO TABLE het_white IS
    'White''s test, on the regressors with their squares and products. One row per group.';
