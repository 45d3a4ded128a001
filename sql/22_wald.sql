-- The Wald test of linear restrictions on the coefficients.

-- The restrictions as rows of k multipliers and then the right-hand side: first one for each of
-- `terms`, and then those of `lhs` and `rhs`.
CREATE OR REPLACE MACRO _het_restrictions(names, terms, lhs, rhs) AS
    list_transform(terms, lambda _term: _het_axis(
        len(names) + 1,
        list_position(list_transform(names, lambda _known: lower(_known)), lower(_term)), 1))
    || list_transform(lhs, lambda _left, _nth: list_append(
        TRY_CAST(_left AS DOUBLE[]), TRY_CAST(coalesce(rhs[_nth], '0') AS DOUBLE)));

-- The complaint about a test's restrictions, or NULL.
CREATE OR REPLACE MACRO _het_restrictions_complaint(names, terms, lhs, rhs) AS coalesce(
    CASE WHEN len(terms) + len(lhs) = 0
        THEN 'het_wald needs terms, as in terms := [''a''], or lhs, as in lhs := [[0, 1, -1]]' END,
    'terms has ''' || list_filter(terms, lambda _term:
        NOT list_contains(list_transform(names, lambda _known: lower(_known)), lower(_term)))[1]
        || ''', which the model does not have; the choices are ' || _het_join(names, ', '),
    CASE WHEN len(rhs) NOT IN (0, len(lhs))
        THEN format(
            'rhs must have one number for each of the {} rows of lhs; got {}', len(lhs), len(rhs))
        END,
    CASE WHEN len(list_filter(_het_restrictions(names, [], lhs, rhs), lambda _row:
        len(_row) <> len(names) + 1 OR list_count(_row) < len(_row)
            OR NOT isfinite(list_sum(_row)))) > 0
        THEN format(
            'lhs must be a list of rows, each with a finite number for each of {}, '
                || 'and rhs must be finite; got [{}] and [{}]',
            _het_join(names, ', '), _het_join(lhs, ', '), _het_join(rhs, ', ')) END);

-- An equation (its k coefficients, then its value) less its parts along the orthonormal `earlier`.
CREATE OR REPLACE MACRO _het_freed(equation, earlier) AS
    _het_add(
        equation,
        _het_mix(
            list_transform(earlier, lambda _known: _het_dot(_known[:-2], equation[:-2])), earlier),
        -1);

-- The equations with orthonormal left sides. One that repeats earlier ones becomes zeros. Freeing
-- twice restores what cancellation lost.
CREATE OR REPLACE MACRO _het_orthonormal(equations) AS
    list_reduce(
        list_transform(equations, lambda _given: [_given]),
        lambda _done, _next: _done || list_transform(
            list_transform([_het_freed(_next[1], _done)], lambda _once: _het_freed(_once, _done)),
            lambda _twice: _het_scale(_twice, _het_inverse(sqrt(_het_pivot(
                _het_dot(_twice[:-2], _twice[:-2]),
                1e-11 * sqrt(_het_dot(_next[1][:-2], _next[1][:-2]))))))),
        [_het_axis(len(equations[1]), 1, 0)])[2:];

-- W = w' (R V R')^-1 w, with the rows of R made orthonormal first, so that no scale matters. A
-- restriction on a term that was dropped has no test.
CREATE OR REPLACE MACRO _het_wald(coefficients, restrictions, m, chi_squared) AS TABLE
    WITH _het_stated AS (
        SELECT *, restrictions AS matrix,
            list_transform(estimates, lambda b: coalesce(b, 0)) AS known
        FROM query_table(coefficients)),
    _het_equations AS (
        SELECT
            * EXCLUDE (directions),
            list_transform(matrix, lambda line: list_append(
                _het_mix(line[:-2], directions),
                coalesce(_het_dot(line[:-2], known) - line[-1], 0))) AS equations,
            NOT list_bool_or(list_transform(matrix, lambda line: list_bool_or(
                list_transform(estimates, lambda b, j: b IS NULL AND line[j] <> 0)))) AS computable
        FROM _het_stated),
    _het_turned AS (
        SELECT
            *,
            list_transform(turned, lambda line: line[:-2]) AS directions,
            list_transform(turned, lambda line: line[-1]) AS target,
            list_bool_or(list_transform(turned, lambda line: _het_dot(line, line) = 0)) AS singular
        FROM (SELECT *, _het_orthonormal(equations) AS turned FROM _het_equations)),
    _het_testable AS (
        SELECT * REPLACE (
            valid AND computable AND NOT singular AS valid,
            _het_worst(status, CASE WHEN valid AND computable AND singular THEN 'no_variation' END)
                AS status)
        FROM _het_turned)
    SELECT
        key, n, status,
        CASE WHEN chi_squared THEN 'chi2' ELSE 'F' END AS distribution,
        CASE WHEN chi_squared THEN chi2 ELSE chi2 / m END AS statistic,
        df AS df_denom,
        m AS df
    FROM _het_joint('_het_testable', m);

CREATE OR REPLACE MACRO het_wald(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    terms := NULL, lhs := NULL, rhs := NULL, cov := 'classical', dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        list_transform(
            [map_concat(
                _het_arranged(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb, "window"),
                _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
                MAP {
                    'terms': _het_names(terms),
                    'lhs': _het_names(lhs),
                    'rhs': _het_names(rhs),
                    'dist': _het_names(dist)
                })],
            lambda _given: _het_unless(_given, _het_restrictions_complaint(
                _het_terms(_given), _given['terms'], _given['lhs'], _given['rhs'])))[1],
        _het_test_columns(),
        $$
        coefficients AS (FROM _het_coefficients('covaried', {k})),
        checked AS (FROM _het_variances('coefficients')),
        outcomes AS (
            FROM _het_wald(
                'checked',
                _het_restrictions({names}, {all terms}, {all lhs}, {all rhs}),
                len({all terms}) + len({all lhs}),
                {dist} = 'normal' OR {sigma2} IS NOT NULL)),
        result AS (FROM _het_test_table('outcomes', 'wald'))
        $$);
COMMENT ON MACRO TABLE het_wald IS
    'The joint Wald test that terms are 0, or that lhs * coefficients = rhs. One row per group.';
