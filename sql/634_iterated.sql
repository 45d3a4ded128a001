-- Feasible GLS with both steps repeated.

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
                            AND quadratic > pow({tol}, 2) * step.sse / _het_divisor(n - rank),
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

CREATE OR REPLACE MACRO _het_iterated_link(options) AS _het_link(
    $$
    sources AS MATERIALIZED (FROM _het_iterate(
        'numbered_rows', 'begun', {k}, {fit_z}, {variance}, {fit.max_iter}, {fit.tol})),
    $$ || _het_regressed_variances() || _het_settled_fit()
    || 'fit AS NOT MATERIALIZED (FROM refitted),' || _het_weighted_scores());
