-- Error components by unit and by period, balanced or not.
--
-- The components make the sums of squares of the within and both between regressions equal their
-- expectations. GLS is then least squares with effects that are shrunk by the ratio of the
-- variances, where each effect adds a row. That gives the estimates and their classical errors, but
-- no whitened rows.

-- Between regressions are numbered 2g and 2g + 1.
CREATE OR REPLACE MACRO _het_two_way_link(options) AS _het_link(
    $$
    two_start AS (FROM start WHERE sound),
    two_placed AS MATERIALIZED (
        SELECT g, series, period, row_number() OVER () AS position, 1e0 AS w,
            _het_scale([{k: v#,} vy], sqrt(abs(two.w))) AS vector
        FROM _het_deviations('numbered_rows', 'two_start', {k}) AS two),
    two_rows AS MATERIALIZED (
        SELECT *, {two_nodes}, [0e0, 0e0] AS penalties FROM two_placed),
    two_sizes AS MATERIALIZED (
        SELECT
            g, count(*) AS n, count(DISTINCT nodes) < count(*) AS ambiguous,
            count(DISTINCT nodes[1]) + count(DISTINCT nodes[2]) AS levels,
            _het_scale(
                [{k: sqrt(sum(pow(vector[#], 2))),} sqrt(sum(pow(vector[-1], 2)))], 1e-9 / 2e-15
            ) AS sizes
        FROM two_rows GROUP BY g),
    two_effects AS MATERIALIZED (FROM _het_effects('two_rows')),
    two_swept AS MATERIALIZED (
        SELECT g, w, w AS witness, {k: vector[#] AS x#,} vector[-1] AS y
        FROM _het_less_effects('two_rows', 'two_effects', {k} + 1)),
    two_members AS NOT MATERIALIZED (
        SELECT 2 * g + side AS g, vector, nodes[1 + side] AS node, nodes[2 - side] AS other
        FROM two_rows, (VALUES (0), (1)) AS sides(side)),
    two_means AS MATERIALIZED (
        SELECT g, node, count(*)::DOUBLE AS w, 1e0 AS witness,
            {k: avg(vector[#]) AS x#,} avg(vector[-1]) AS y
        FROM two_members GROUP BY g, node),
    two_both_sizes AS (SELECT unnest([2 * g, 2 * g + 1]) AS g, sizes FROM two_sizes),
    two_between AS MATERIALIZED (
        FROM _het_least_squares('two_means', {k}, false, 'two_both_sizes')),
    two_levered AS MATERIALIZED (
        SELECT g, node, w, {k: p#,} FROM _het_project('two_means', 'two_between', {k}, '', false)),
    two_equations AS MATERIALIZED (
        SELECT g, n - rank AS df, sse, own_trace, n - other_trace AS crossed
        FROM two_between
        JOIN (SELECT g, sum(w * w * (0 {k: + p# * p#})) AS own_trace FROM two_levered GROUP BY g)
            USING (g)
        JOIN (
            SELECT g, sum(length) AS other_trace
            FROM (
                SELECT g, 0 {k: + pow(sum(p#), 2)} AS length
                FROM two_members JOIN two_levered USING (g, node)
                GROUP BY g, other)
            GROUP BY g) USING (g)),
    two_components AS (
        SELECT
            g, ambiguous, converged,
            total.n - levels + sets - within.rank AS df_within,
            least(unit.df, period.df) AS df_between,
            CASE WHEN df_within > 0 THEN within.sse / df_within END AS idiosyncratic,
            total.n - unit.own_trace AS a,
            total.n - period.own_trace AS d,
            unit.sse - unit.df * idiosyncratic AS e,
            period.sse - period.df * idiosyncratic AS f,
            CASE WHEN df_between > 0 THEN list_transform(
                [e * d - unit.crossed * f, a * f - period.crossed * e],
                lambda share: greatest(share / _het_divisor(a * d - unit.crossed * period.crossed), 0))
            END AS components
        FROM two_sizes AS total
        JOIN _het_least_squares('two_swept', {k}, false, 'two_sizes') AS within USING (g)
        JOIN _het_connected_sets('two_rows') USING (g)
        JOIN (SELECT g, bool_and(converged) AS converged FROM two_effects GROUP BY g) USING (g)
        JOIN (SELECT * REPLACE (g // 2 AS g) FROM two_equations WHERE g % 2 = 0) AS unit USING (g)
        JOIN (SELECT * REPLACE (g // 2 AS g) FROM two_equations WHERE g % 2 = 1) AS period USING (g)),
    errors AS MATERIALIZED (
        SELECT
            g,
            CASE
                WHEN df_within <= 0 THEN 'too_few_rows'
                WHEN ambiguous THEN 'duplicate_time'
                WHEN df_between <= 0 THEN 'too_few_clusters'
                WHEN idiosyncratic = 0 OR NOT isfinite(list_sum(components))
                    THEN 'nonpositive_variance'
                WHEN NOT converged THEN 'not_converged'
            END AS failure,
            [idiosyncratic, components[1], components[2]] AS estimates,
            1 + list_sum(components) / _het_divisor(idiosyncratic) AS inflation,
            list_transform(components, lambda variance:
                least(idiosyncratic / _het_divisor(variance), 1e30))
                AS shrinkage
        FROM two_components),
    two_shrunk AS MATERIALIZED (
        SELECT two_rows.* REPLACE (shrinkage AS penalties)
        FROM two_rows JOIN errors USING (g) WHERE failure IS NULL),
    two_predicted AS MATERIALIZED (FROM _het_effects('two_shrunk')),
    two_augmented AS MATERIALIZED (
        SELECT g, w, 1e0 AS witness, {k: vector[#] AS x#,} vector[-1] AS y
        FROM (
            SELECT g, w, vector FROM _het_less_effects('two_shrunk', 'two_predicted', {k} + 1)
            UNION ALL
            SELECT g, penalty, list(effect ORDER BY j ASC) FROM two_predicted
            GROUP BY g, node, penalty)),
    fit AS MATERIALIZED (
        SELECT old.* REPLACE (
            CASE
                WHEN NOT old.sound THEN old.status
                WHEN failure IS NOT NULL THEN failure
                ELSE _het_worst(
                    CASE WHEN new.solved THEN _het_solved_status(new.sse, new.rank, old.width)
                        ELSE new.status END,
                    CASE WHEN NOT converged THEN 'not_converged' END)
            END AS status,
            old.estimated AND failure IS NULL AS estimated,
            (new.solved AND new.sse > 0) IS true AS sound,
            coalesce(new.basis, old.basis) AS basis,
            coalesce(new.slopes, old.slopes) AS slopes,
            coalesce(new.sse, old.sse) AS sse,
            errors.inflation AS inflation)
        FROM start AS old
        LEFT JOIN errors USING (g)
        LEFT JOIN _het_least_squares('two_augmented', {k}, false) AS new USING (g)
        LEFT JOIN (SELECT g, bool_and(converged) AS converged FROM two_predicted GROUP BY g)
            USING (g)),
    sound_fit AS NOT MATERIALIZED (FROM fit WHERE sound),
    weighted_rows AS NOT MATERIALIZED (FROM numbered_rows),
    scored AS NOT MATERIALIZED (
        FROM _het_score('weighted_rows', 'sound_fit', {k}, {whitening})
        WHERE _het_unless(true, 'two-way random effects have no whitened rows in SQL, and so only '
            || 'their coefficients, classical errors and components; use Polars for the rest')),
    $$,
    rules := MAP {'fit.unit': 'label AS series', 'fit.period': 'label AS period'},
    slots := MAP {
        'two_nodes': _het_nodes(['series', 'period']),
        'estimator_name': '''GLS (random effects)''',
        'parameters': '[''sigma2_idiosyncratic'', ''sigma2_unit'', ''sigma2_time'']'
    });
