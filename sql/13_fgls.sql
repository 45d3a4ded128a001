-- Feasible GLS: model the variance, then refit by weighted least squares, once or repeatedly.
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
        ELSE 1 / (index * index)
    END;

-- The derivative of ln sigma^2 by the index.
CREATE OR REPLACE MACRO _het_log_slope(variance, index) AS
    CASE variance WHEN 'exp' THEN 1 WHEN 'linear' THEN 1 / index ELSE 2 / index END;

-- The OLS fit with the sizes below which a residual (`zero`) or an index is rounding noise.
CREATE OR REPLACE MACRO _het_fgls_start(fits, variance, intercept) AS TABLE
    SELECT
        g, n, rank, sound, origin, basis, slopes, sse,
        1e-10 * _het_sqrt(sse / (n - rank)) + 1e-14 * _het_sqrt(spread / n) AS zero,
        CASE variance WHEN 'sd' THEN 1e-7 ELSE 1e-10 END * CASE
            WHEN variance <> 'mean' THEN _het_index(variance, sse / (n - rank))
            WHEN intercept THEN _het_sqrt(spread) * basis[1][1]
            ELSE census.magnitude / n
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

-- The orthonormal coordinates of a constant and z, as a regression of nothing on them.
CREATE OR REPLACE MACRO _het_z_frames(rows_in, start, k, z) AS TABLE
    WITH _het_framed AS (FROM query_table(start) WHERE sound),
    _het_z_rows AS NOT MATERIALIZED (
        FROM _het_project(rows_in, '_het_framed', k) WHERE witness IS NOT NULL)
    FROM _het_auxiliary('_het_z_rows', z, '0e0');

-- The rows of one round of an iteration over `current`, which has the columns of the start, and
-- z_origin and z_basis. They have the weighted q1 .. qk and e, and z as the coordinates r1 .. rp.
CREATE OR REPLACE MACRO _het_round_rows(rows_in, current, k, z) AS TABLE
    FROM query(_het_fill($$
        WITH round_again AS NOT MATERIALIZED (FROM _het_reread('{rows}', '{current}')),
        round_z AS NOT MATERIALIZED (
            SELECT
                g, zero, least_index,
                {k: sqrt(abs(w)) * p# AS q#,}
                sqrt(abs(w)) * residual AS e,
                fitted AS mean,
                {regressors} 0e0 AS y
            FROM _het_project('round_again', '{current}', {k}, 'zero, least_index')),
        round_frames AS (
            SELECT g, z_origin AS origin, z_basis AS basis, z_origin AS slopes FROM {current})
        SELECT g, zero, least_index, {k: q#,} e, mean, {p: p# AS r#,}
        FROM _het_project('round_z', 'round_frames', {p})
        $$,
        MAP {
            'rows': rows_in,
            'current': current,
            'k': _het_count(k),
            'p': _het_count(len(z) + 1),
            'regressors': _het_as_regressors(z)
        }));

-- A regression that is already well conditioned, in one pass: of the column `last` on u1 .. uk. It
-- has the columns of _het_solve, `sse`, and the aggregates in `also`.
CREATE OR REPLACE MACRO _het_quick_fit(rows_in, k, also := '') AS TABLE
    FROM query(_het_fill($$
        WITH quick_sums AS (
            FROM _het_gram('{rows}', {k}, '
                [{k: sum(u# * last),}] AS target, sum(last * last) AS total, {also}'))
        SELECT *, total - quadratic AS sse FROM _het_solve('quick_sums', {k})
        $$,
        MAP {'rows': rows_in, 'k': _het_count(k), 'also': also}));

-- The weighted fit of one round, as a step from the present coefficients. Its rows have q1 .. qk, e
-- and their precision. It is `feasible` if every variance is positive and finite.
CREATE OR REPLACE MACRO _het_weighted_step(rows_in, k) AS TABLE
    FROM query(_het_fill($$
        WITH step_rows AS NOT MATERIALIZED (
            SELECT g, precise, {k: sqrt(abs(precise)) * q# AS u#,} sqrt(abs(precise)) * e AS last
            FROM {rows})
        SELECT g, solution, quadratic, regular, sse, log_weight,
            list_max(squares) / list_min(list_filter(squares, lambda s: s > 0)) AS tilt,
            least_precise > 0 AND isfinite(sse) AS feasible
        FROM _het_quick_fit(
            'step_rows', {k}, 'min(precise) AS least_precise, sum(_het_ln(precise)) AS log_weight')
        $$,
        MAP {'rows': rows_in, 'k': _het_count(k)}));

-- Repeat both steps until the coefficients move by at most `tol` standard errors. It gives the
-- start with the slopes from which the last round began: two steps from there are the answer, and
-- find again whatever fault ended the iteration. A group that is done leaves the later passes. The
-- rounds may cycle, so after 25 of them a group halves its `stride` whenever it turns back. A
-- small group is `stuck` once its weights favour one direction a millionfold: it is collapsing.
CREATE OR REPLACE MACRO _het_iterate(rows_in, start, k, z, variance, max_iter, tol) AS TABLE
    FROM query(_het_fill($$
        WITH RECURSIVE rounds AS (
            SELECT
                begun.*,
                frame.origin AS z_origin,
                frame.basis AS z_basis,
                0 AS pass,
                1e0 AS stride,
                _het_axis({k}, 1, 0) AS heading,
                true AS pending,
                false AS stuck,
                false AS done
            FROM {start} AS begun
            JOIN _het_z_frames('{rows}', '{start}', {k}, {z}) AS frame USING (g)
            WHERE frame.solved
            UNION ALL (
                WITH moving AS NOT MATERIALIZED (FROM rounds WHERE NOT done),
                moving_rows AS NOT MATERIALIZED (
                    FROM _het_round_rows('{rows}', 'moving', {k}, {z})),
                proxies AS NOT MATERIALIZED (
                    SELECT g, {p: r# AS u#,} _het_proxy('{variance}', e, zero) AS last
                    FROM moving_rows
                    WHERE last IS NOT NULL),
                indices AS (FROM _het_quick_fit('proxies', {p})),  -- unless on_mean
                indices AS (SELECT g, [0e0] AS solution FROM moving),  -- if on_mean
                precisions AS NOT MATERIALIZED (
                    SELECT *, _het_precision(
                        '{variance}',
                        {on_mean: mean +} {p: r# * gamma# +} _het_proxy_bias('{variance}'),
                        least_index) AS precise
                    FROM _het_attach('moving_rows', 'indices', '{p: solution[#] AS gamma#,}')),
                stepped AS (
                    SELECT
                        moving.*,
                        solution,
                        coalesce(n - rank <= 30 AND (tilt > 1e6 OR regular < rank), false)
                            AS tipped,
                        coalesce(
                            feasible AND step.sse > 0 AND NOT tipped
                            AND quadratic > pow({tol}, 2) * step.sse / (n - rank),
                            false) AS unsettled,
                        coalesce(solution, heading) AS onward,
                        CASE
                            WHEN pass < 25 THEN 1
                            WHEN _het_dot(onward, heading) < 0
                                AND 4 * _het_dot(onward, onward) > _het_dot(heading, heading)
                                THEN stride / 2
                            ELSE least(1.2 * stride, 1)
                        END AS share
                    FROM moving LEFT JOIN _het_weighted_step('precisions', {k}) AS step USING (g))
                SELECT * EXCLUDE (solution, unsettled, onward, share, tipped) REPLACE (
                    tipped AS stuck,
                    share AS stride,
                    onward AS heading,
                    CASE
                        WHEN unsettled AND pass + 1 < {max_iter}
                            THEN _het_add(slopes, _het_mix(solution, basis), share)
                        ELSE slopes
                    END AS slopes,
                    pass + 1 AS pass,
                    unsettled AS pending,
                    NOT unsettled OR pass + 1 >= {max_iter} AS done)
                FROM stepped))
        SELECT
            begun.* REPLACE (coalesce(ended.slopes, begun.slopes) AS slopes),
            coalesce(pass, 0) AS iterations,
            coalesce(pending, false) AS pending,
            coalesce(stuck, false) AS stuck
        FROM {start} AS begun
        LEFT JOIN (FROM rounds WHERE done) AS ended USING (g)
        $$,
        MAP {
            'rows': rows_in,
            'start': start,
            'k': _het_count(k),
            'z': _het_strings(z),
            'p': _het_count(len(z) + 1),
            'variance': variance,
            'on_mean': _het_count(variance = 'mean'),
            'max_iter': _het_double(max_iter),
            'tol': _het_double(tol)
        }));

-- An iterated fit, with no estimates for a group whose weights collapsed onto a few rows: it
-- passes through a row that least squares does not, or had too few residual df not to.
CREATE OR REPLACE MACRO _het_uncollapsed(rows_in, start, functions, fits, k, z, variance) AS TABLE
    FROM query(_het_fill($$
        WITH collapse_rooms AS NOT MATERIALIZED (
            SELECT
                * EXCLUDE ({k: p#,} {wide: p,} centred, fitted, fitted_rest, residual),
                1 - w * (0 {k: + p# * p#}) AS room
            FROM _het_project('{rows}', '{start}', {k})),
        collapse_rows AS NOT MATERIALIZED (
            FROM _het_weigh('collapse_rooms', '{functions}', {k}, {z}, '{variance}')),
        collapse_fits AS (FROM {fits} WHERE sound),
        collapse_lost AS (
            SELECT g, bool_or(room > 1e-10 AND 1 - w * (0 {k: + p# * p#}) < 1e-3 * room) AS lost
            FROM _het_project('collapse_rows', 'collapse_fits', {k})
            GROUP BY g),
        collapse_judged AS (
            SELECT
                fit.*,
                old.sound AND old.n - old.rank <= fit.parameters + 1 AS few,
                CASE
                    WHEN NOT old.sound OR fit.status = 'non_finite' THEN NULL
                    WHEN few THEN 'too_few_rows'
                    WHEN lost OR fit.rank < old.rank
                        OR fit.status IN ('nonpositive_variance', 'perfect_fit')
                        THEN CASE '{variance}' WHEN 'exp' THEN 'too_few_rows'
                            ELSE 'nonpositive_variance' END
                END AS failure
            FROM {fits} AS fit
            JOIN {start} AS old USING (g)
            LEFT JOIN collapse_lost USING (g))
        SELECT * EXCLUDE (few, failure) REPLACE (
            coalesce(failure, status) AS status,
            estimated AND failure IS NULL AS estimated,
            sound AND failure IS NULL AS sound,
            CASE WHEN few THEN 0 ELSE iterations END AS iterations)
        FROM collapse_judged
        $$,
        MAP {
            'rows': rows_in,
            'start': start,
            'functions': functions,
            'fits': fits,
            'k': _het_count(k),
            'wide': _het_count(_het_is_wide(k)),
            'z': _het_strings(z),
            'variance': variance
        }));
