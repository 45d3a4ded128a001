-- The Wald test of linear restrictions on the coefficients.

-- The columns that `terms` name. A category's are negative: a group tests those that it has.
CREATE OR REPLACE MACRO _het_tested(names, owners, terms) AS
    flatten(list_transform(terms, lambda _term: coalesce(
        nullif(list_filter(range(-1, -len(owners) - 1, -1), lambda _own:
            lower(owners[-_own]) = lower(_term)), []),
        [list_position(names, _term)::BIGINT])));

-- The restrictions as rows of k multipliers and then the right-hand side: first one for each of the
-- columns `tested`, and then those of `lhs` and `rhs`, which skip the columns that have no name.
CREATE OR REPLACE MACRO _het_restrictions(names, tested, lhs, rhs) AS
    list_transform(tested, lambda _column: _het_axis(len(names) + 1, abs(_column), 1))
    || list_transform(lhs, lambda _left, _nth: list_append(
        list_transform(names, lambda _name, _j: CASE WHEN _name IS NULL THEN 0
            ELSE TRY_CAST(_left AS DOUBLE[])[list_count(names[:_j])] END),
        TRY_CAST(coalesce(rhs[_nth], '0') AS DOUBLE)));

-- The complaint about a name in `terms` that is none of the model's, or NULL.
CREATE OR REPLACE MACRO _het_unknown_term(names, owners, terms) AS
    'terms has ''' || list_filter(terms, lambda _wanted:
        _het_tested(names, owners, [_wanted])[1] IS NULL)[1]
    || ''', which is not a term of the model; the choices are ' || _het_join(names, ', ');

-- The complaint about a test's restrictions, or NULL.
CREATE OR REPLACE MACRO _het_restrictions_complaint(names, owners, terms, lhs, rhs) AS coalesce(
    _het_unknown_term(names, owners, terms),
    CASE WHEN len(rhs) NOT IN (0, len(lhs))
        THEN format(
            'rhs must have one number for each of the {} rows of lhs; got {}', len(lhs), len(rhs))
        END,
    CASE WHEN len(list_filter(
        list_transform(lhs, lambda _left, _nth: list_append(
            TRY_CAST(_left AS DOUBLE[]), TRY_CAST(coalesce(rhs[_nth], '0') AS DOUBLE))),
        lambda _row: len(_row) <> list_count(names) + 1 OR list_count(_row) < len(_row)
            OR NOT isfinite(list_sum(_row)))) > 0
        THEN format(
            'lhs must be a list of rows, each with a finite number for each of {}, '
                || 'and rhs must be finite; got [{}] and [{}]',
            _het_join(names, ', '), _het_join(lhs, ', '), _het_join(rhs, ', ')) END);

-- W = w' (R V R')^-1 w, with the rows of R made orthonormal first, so that no scale matters. A
-- restriction on a term that was dropped has no test. The groups have the `listed` names of their
-- terms, the `tested` columns, and m `restrictions`.
CREATE OR REPLACE MACRO _het_wald(coefficients, m, chi_squared) AS TABLE
    WITH _het_stated AS (
        SELECT
            * EXCLUDE (restrictions),
            list_transform(restrictions, lambda line, i:
                _het_scale(line, CASE WHEN tested[i] < 0 AND listed[-tested[i]] IS NULL THEN 0
                    ELSE 1 END))
                AS matrix,
            m - len(list_filter(tested, lambda j: j < 0 AND listed[-j] IS NULL)) AS used,
            used = 0 OR list_bool_or(list_transform(matrix, lambda line: list_bool_or(
                list_transform(listed, lambda name, j: name IS NULL AND line[j] <> 0)))) AS lacking,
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
            len(list_filter(turned, lambda line: _het_dot(line, line) <> 0)) < used AS singular
        FROM (SELECT *, _het_orthonormal(equations, len(equations[1]) - 1) AS turned FROM _het_equations)),
    _het_testable AS (
        SELECT * REPLACE (
            valid AND computable AND NOT (singular OR lacking) AS valid,
            _het_worst(status, CASE WHEN valid AND (lacking OR (computable AND singular))
                THEN 'no_variation' END) AS status)
        FROM _het_turned)
    SELECT
        key, n, status,
        CASE WHEN chi_squared THEN 'chi2' ELSE 'F' END AS distribution,
        CASE WHEN chi_squared THEN chi2 ELSE chi2 / _het_divisor(used) END AS statistic,
        df AS df_denom,
        used AS df
    FROM _het_joint('_het_testable', m);

CREATE OR REPLACE MACRO het_wald(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    terms := NULL, lhs := NULL, rhs := NULL, cov := 'classical', dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_arranged(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb, "window"),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
            MAP {
                'terms': _het_names(terms),
                'lhs': _het_names(lhs),
                'rhs': _het_names(rhs),
                'dist': _het_names(dist)
            }),
        _het_test_columns(),
        _het_link($$
        coefficients AS (FROM _het_coefficients('covaried', {k})),
        stated AS (
            SELECT *, _het_restrictions(every_name, tested, {all lhs}, {all rhs}) AS restrictions
            FROM (
                SELECT
                    *, {names} AS listed, {all_names} AS every_name,
                    _het_tested(every_name, <<owners>>, {all terms}) AS tested
                FROM _het_variances('coefficients')
                WHERE _het_unless(true, _het_restrictions_complaint(  -- if categorical
                    {all_names}, <<owners>>, {all terms}, {all lhs}, {all rhs}))  -- if categorical
            )),
        outcomes AS (
            FROM _het_wald(
                'stated',
                len(_het_tested(<<owners>>, <<owners>>, {all terms})) + len({all lhs}),
                {dist} = 'normal' OR {sigma2} IS NOT NULL)
            CROSS JOIN _het_when_planned(_het_restrictions_complaint(  -- unless categorical
                {all_names}, <<owners>>, {all terms}, {all lhs}, {all rhs}))  -- unless categorical
        ),
        result AS (FROM _het_test_table('outcomes', 'wald'))
        $$,
        rules := MAP {'lhs': 'a list', 'rhs': 'a list'},
        complaint := CASE WHEN len(_het_names(terms) || _het_names(lhs)) = 0
            THEN 'het_wald needs terms, as in terms := [''a''], or lhs, as in lhs := [[0, 1, -1]]' END));
COMMENT ON MACRO TABLE het_wald IS
    'The joint Wald test that terms are 0, or that lhs * coefficients = rhs. One row per group.';
