-- The variance functions of feasible GLS.
--
-- A variance function is a row per group: the OLS fit with the `slopes` from which the residuals
-- and fitted values are taken, and the regression on z (z_origin, z_slopes) that gives the index.
-- For the variance 'mean' the index is the fitted value itself.

-- What is regressed on z. The logarithm of a residual that is zero but for rounding would be
-- infinite or noise, so that row is left out.
CREATE OR REPLACE MACRO _het_proxy(variance, e, zero) AS
    CASE variance
        WHEN 'exp' THEN CASE WHEN abs(e) > zero THEN _het_ln(e * e) END
        WHEN 'linear' THEN e * e
        ELSE abs(e)
    END;

-- By how much the proxy's mean falls short of the index: -E ln chi-squared(1).
CREATE OR REPLACE MACRO _het_proxy_bias(variance) AS
    CASE variance WHEN 'exp' THEN 0.5772156649015329e0 + ln(2) ELSE 0 END;

-- The index that gives a variance.
CREATE OR REPLACE MACRO _het_index(variance, value) AS
    CASE variance WHEN 'exp' THEN _het_ln(value) WHEN 'linear' THEN value ELSE _het_sqrt(value) END;

-- 1 / sigma^2 at an index, or -1 if the index must be above `least_index` and is not.
CREATE OR REPLACE MACRO _het_precision(variance, index, least_index) AS
    CASE
        WHEN variance = 'exp' THEN exp(-index)
        WHEN CASE WHEN variance = 'mean' THEN abs(index) ELSE index END <= least_index THEN -1
        WHEN variance = 'linear' THEN 1 / index
        ELSE 1 / _het_divisor(index * index)
    END;

-- The derivative of ln sigma^2 by the index.
CREATE OR REPLACE MACRO _het_log_slope(variance, index) AS
    CASE variance WHEN 'exp' THEN 1 WHEN 'linear' THEN 1 / _het_divisor(index)
        ELSE 2 / _het_divisor(index) END;

-- The OLS fit with the sizes below which a residual (`zero`) or an index is rounding noise.
CREATE OR REPLACE MACRO _het_fgls_start(fits, variance, intercept) AS TABLE
    SELECT
        g, n, rank, sound, origin, basis, slopes, sse,
        1e-10 * _het_sqrt(sse / _het_divisor(n - rank))
            + 1e-14 * _het_sqrt(spread / _het_divisor(n)) AS zero,
        CASE variance WHEN 'sd' THEN 1e-7 ELSE 1e-10 END * CASE
            WHEN variance <> 'mean' THEN _het_index(variance, sse / _het_divisor(n - rank))
            WHEN intercept THEN _het_sqrt(spread) * basis[1][1]
            ELSE census.magnitude / _het_divisor(n)
        END AS least_index
    FROM query_table(fits);

-- Rows whose weight w is divided by their variance. It is NULL in a group that has no function.
CREATE OR REPLACE MACRO _het_weigh(rows_in, functions, k, z, variance) AS TABLE
    FROM query(_het_fill($$
        SELECT * EXCLUDE (
            {k: p#,} {wide: p,} {p: z_origin#, z_slope#,} z_level, centred, fitted, fitted_rest,
            residual, least_index
        ) REPLACE (w * _het_precision('{variance}', {index}, least_index) AS w)
        FROM _het_project('{rows}', '{functions}', {k}, '
            {p: z_origin[#] AS z_origin#, z_slopes[#] AS z_slope#,}
            z_origin[-1] AS z_level,
            least_index')
        $$,
        MAP {
            'rows': rows_in,
            'functions': functions,
            'k': _het_count(k),
            'wide': _het_count(_het_is_wide(k)),
            'p': _het_count(len(z) + 1),
            'variance': variance,
            'index': CASE WHEN variance = 'mean' THEN 'fitted'
                ELSE 'z_level + (z_slope1' || _het_join(
                list_transform(z, lambda _zed, _nth:
                    format(' + z_slope{1} * ({0} - z_origin{1} + {0}_rest)', _zed, _nth + 1)),
                '') || ')' END
        }));

-- The regression of the proxy on z, as a fit whose constant has the bias added.
CREATE OR REPLACE MACRO _het_variance_regression(rows_in, sources, k, z, variance) AS TABLE
    WITH _het_sources AS (FROM query_table(sources) WHERE sound),
    _het_residuals AS NOT MATERIALIZED (
        SELECT *, sqrt(abs(w)) * residual AS e
        FROM _het_project(rows_in, '_het_sources', k, 'zero')
        WHERE witness IS NOT NULL),
    _het_regressed AS (
        FROM _het_auxiliary('_het_residuals', z, format('_het_proxy(''{}'', e, zero)', variance)))
    SELECT * REPLACE (list_append(origin[:-2], origin[-1] + _het_proxy_bias(variance)) AS origin)
    FROM _het_plain_fit('_het_regressed');

-- The variance function of each group, which is also the `errors` of _het_refit. `sources` is the
-- start with iterations and pending, and `equations` the regression on z.
CREATE OR REPLACE MACRO _het_variance_functions(sources, equations) AS TABLE
    SELECT
        source.*,
        equation.origin AS z_origin,
        equation.slopes AS z_slopes,
        equation.rank - 1 AS parameters,
        CASE
            WHEN equation.status = 'non_finite' THEN 'non_finite'
            WHEN (equation.n > equation.rank) IS NOT true THEN 'too_few_rows'
            WHEN source.stuck THEN 'nonpositive_variance'
        END AS failure,
        0e0 AS correlation,
        0e0 AS log_determinant,
        1e0 AS inflation
    FROM query_table(sources) AS source
    LEFT JOIN query_table(equations) AS equation USING (g);

-- The same for the variance 'mean', which has no regression.
CREATE OR REPLACE MACRO _het_mean_functions(sources) AS TABLE
    SELECT
        *,
        [0e0] AS z_origin,
        [0e0] AS z_slopes,
        0 AS parameters,
        CASE WHEN stuck THEN 'nonpositive_variance' END AS failure,
        0e0 AS correlation,
        0e0 AS log_determinant,
        1e0 AS inflation
    FROM query_table(sources);
