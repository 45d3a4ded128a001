-- The variance equation of a fit, as a coefficient table.

-- The names of White's products of the columns z. One that a column already has gets a prime. The
-- dummies of one category, which have the same `owners`, have no products among themselves.
CREATE OR REPLACE MACRO _het_product_names(z, owners) AS
    list_transform(
        list_transform(_het_pairs(len(z), true), lambda _pair: CASE
            WHEN owners[_pair[1]] = owners[_pair[2]]
                AND starts_with(z[_pair[1]], owners[_pair[1]] || '[')
                THEN NULL
            ELSE z[_pair[1]] || CASE WHEN _pair[1] = _pair[2] THEN '^2' ELSE ':' || z[_pair[2]] END
        END),
        lambda _product: _product || CASE WHEN list_contains(z, _product) THEN '''' ELSE '' END);

-- The names of a constant and the columns z, and at degree 2 of their products.
CREATE OR REPLACE MACRO _het_variance_terms(names, degree, owners := []::VARCHAR[]) AS
    list_transform(
        [list_transform(names, lambda _name: CASE _name WHEN het_fitted() THEN 'fitted' ELSE _name END)],
        lambda _z: ['Intercept'] || _z
            || CASE WHEN degree = 2 THEN _het_product_names(_z, owners) ELSE [] END)[1];

-- Row j of the matrix that takes the coefficients of White's columns to those of the raw ones.
CREATE OR REPLACE MACRO _het_uncentring(j, means, scales) AS
    [(j = 1)::DOUBLE]
    || list_transform(means, lambda _mean, _own:
        scales[_own] * CASE WHEN j = 1 THEN -_mean ELSE (j = _own + 1)::DOUBLE END)
    || list_transform(_het_pairs(len(means), true), lambda _pair, _nth:
        scales[_pair[1]] * scales[_pair[2]] * CASE
            WHEN j = 1 THEN means[_pair[1]] * means[_pair[2]]
            ELSE (j = 1 + len(means) + _nth)::DOUBLE
                - (j = _pair[1] + 1)::DOUBLE * means[_pair[2]]
                - (j = _pair[2] + 1)::DOUBLE * means[_pair[1]]
        END);

-- The estimates and classical variances of the `regressions` on m columns z, for every group of `fits`,
-- which name them in `equation_terms`.
CREATE OR REPLACE MACRO _het_equation(fits, regressions, m, degree) AS TABLE
    FROM query(_het_fill($$
        WITH equation_counted AS (
            FROM {regressions}
            JOIN (SELECT g, list_count(equation_terms) AS n_terms FROM {fits}) USING (g)),
        equation_fit AS MATERIALIZED (FROM _het_of_terms('equation_counted')),
        equation_sound AS (FROM equation_fit WHERE sound),
        equation_meats AS (FROM _het_classical_meat('equation_sound', {p})),
        equation_covaried AS (FROM _het_covariance('equation_meats', 'equation_fit', {p})),
        equation_centred AS (FROM _het_coefficients('equation_covaried', {p})),
        equation_raw AS (
            SELECT * REPLACE (
                list_transform(to_raw, lambda line, j: CASE WHEN estimates[j] IS NOT NULL
                    THEN _het_dot(
                        line, list_transform(line, lambda share, i: coalesce(estimates[i], 0)))
                END) AS estimates,
                list_transform(to_raw, lambda line: _het_mix(line, directions)) AS directions)
            FROM (
                SELECT *, list_transform(range(1, {p} + 1), lambda j:
                    _het_uncentring(j, means, scales)) AS to_raw  -- if quadratic
                    _het_axis({p}, j, 1)) AS to_raw  -- unless quadratic
                FROM equation_centred))
        SELECT fit.key, fit.n, _het_worst(fit.status, equation.status) AS status, estimates,
            variances, df, equation_terms
        FROM {fits} AS fit
        LEFT JOIN _het_variances('equation_raw') AS equation USING (g)
        $$,
        MAP {
            'fits': fits,
            'regressions': regressions,
            'p': _het_count(1 + m + CASE WHEN degree = 2 THEN len(_het_pairs(m, true)) ELSE 0 END),
            'quadratic': _het_count(degree = 2)
        }));

-- The regression of e^2 on z, which defaults to the regressors.
CREATE OR REPLACE MACRO _het_squares_equation() AS $$
    squares AS (
        FROM _het_auxiliary('scored', {z}, 'e * e')  -- unless quadratic
        FROM _het_quadratic('scored', {z}, true, 'e * e')  -- if quadratic
    ),
    squares_fit AS MATERIALIZED (
        SELECT regression.*
        FROM _het_plain_fit('squares') AS regression
        JOIN fit USING (g)
        WHERE _het_same_rows(fit.census, regression.census)),
    named_fit AS (
        SELECT *, _het_variance_terms(
            {z_names}, {degree}::INTEGER, _het_owners(coalesce(nullif({all z}, []), {all x})))
            AS equation_terms
        FROM fit),
    equation AS (FROM _het_equation('named_fit', 'squares_fit', len({z}), {degree}::INTEGER)),
    $$;

CREATE OR REPLACE MACRO het_variance_model(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    z := NULL, degree := 1, level := 0.95, dist := 't', fit := NULL, frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(_het_model(y, x, "by", weights, intercept, fit, frequency), MAP {
            'z': _het_names(z),
            'degree': _het_names(degree),
            'level': _het_names(level),
            'dist': _het_names(dist)}),
        _het_coefficient_columns(),
        _het_link(
            CASE
                WHEN fit IS NULL OR len(_het_names(z)) > 0 OR degree::VARCHAR <> '1'
                    THEN _het_squares_equation()
                ELSE '<<equation>>'
            END || $$
            result AS (
                FROM _het_coefficient_table('equation', equation_terms, 'classical', {level}, {dist}))
            $$,
            rules := MAP {'degree': 'one of 1, 2'},
            slots := MAP {'quadratic': _het_flag(degree::VARCHAR = '2')},
            complaint := 'two terms of the variance equation are named ''' || _het_repeated(
                _het_variance_terms(
                    coalesce(
                        nullif(_het_names(z), []),
                        CASE WHEN degree::VARCHAR = '1'
                            THEN nullif(TRY_CAST(fit AS MAP(VARCHAR, VARCHAR[]))['fit.z'], []) END,
                        _het_names(x)),
                    TRY_CAST(degree AS INTEGER))) || ''''));
COMMENT ON MACRO TABLE het_variance_model IS
    'The regression of e^2 on z, or the equation of a gls or fgls fit. One row per group and term.';
