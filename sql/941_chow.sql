-- Do the coefficients differ between the segments of a group?
--
-- Each segment is fitted as a group of its own. With b0 their precision-weighted mean, the Wald
-- statistic is the sum of (b - b0)' V^-1 (b - b0). The joint model's s^2, or its factor for HC1 or
-- CR1, is common to all segments, and comes in last.

-- The text for the key of a segment's group, which has the first n of its keys.
CREATE OR REPLACE MACRO _het_parent(n) AS
    CASE n WHEN 0 THEN '0' WHEN 1 THEN 'key.key1'
        ELSE 'struct_pack(' || rtrim(_het_repeat('key# := key.key#, ', n), ', ') || ')' END;

-- A tested intercept is taken at a common origin of the other tested terms. That changes no
-- hypothesis, and keeps the digits that a large offset would cost.
CREATE OR REPLACE MACRO _het_chow_stages(n_keys, n_across) AS $$
    _het_segments AS MATERIALIZED (
        SELECT *, $$ || _het_parent(n_keys) || $$ AS parent,
            $$ || CASE WHEN n_keys + n_across = 1 THEN '_het_present(key)' ELSE _het_join(
                list_transform(range(n_keys + 1, n_keys + n_across + 1), lambda _nth:
                    '_het_present(key.key' || _nth || ')'), ' AND ') END || $$ AS named,
            list_transform(_het_tested({all_names}, <<owners>>, {all terms}), lambda j: abs(j))
                AS chosen,
            list_transform({names}, lambda name, j:
                name IS NOT NULL AND (len(chosen) = 0 OR list_contains(chosen, j)))::DOUBLE[] AS tested,
            _het_places(flatten(list_transform({categories}, lambda category:
                list_transform(category.seen, lambda has: nullif(has, false))))) AS levels
        FROM covaried
        WHERE _het_unless(true, _het_unknown_term({all_names}, <<owners>>,  -- if categorical
            {all terms}))  -- if categorical
        CROSS JOIN _het_when_planned(  -- unless categorical
            _het_unknown_term({all_names}, <<owners>>, {all terms}))  -- unless categorical
    ),
    -- A segment is compared if it has every term, and every level that its group has.
    complete AS (
        FROM _het_segments WHERE named AND estimated AND rank = width
        QUALIFY len(levels) = len(list_distinct(flatten(list(levels) OVER (PARTITION BY parent))))  -- if categorical
    ),
    spanning AS (
        SELECT 1 FROM weighted_rows JOIN (SELECT g, parent FROM _het_segments WHERE named) USING (g)
        WHERE w IS NOT NULL
        GROUP BY parent {ways: , cluster#}
        HAVING {ways} > 0 AND min(g) < max(g)),
    anchored AS (
        SELECT
            * REPLACE (CASE WHEN {label} = 'classical' THEN _het_identity({k}, 1) ELSE meat END AS meat),
            arg_min(origin, g) OVER (PARTITION BY parent) AS anchor,
            list_transform(anchor, lambda place, j: place * coalesce(tested[j], 1) - origin[j])
                AS shift
        FROM complete
        WHERE valid OR {label} = 'classical'),
    contrasts AS (
        SELECT
            *,
            list_transform(slopes, lambda b, j: tested[j] * (b
                + CASE j WHEN 1 THEN _het_dot(shift[:-2], slopes) - shift[-1] ELSE 0 END)) AS target,
            list_transform(slopes, lambda b, j: list_transform(basis, lambda line: tested[j]
                * (line[j] + CASE j WHEN 1 THEN _het_dot(shift[:-2], line) ELSE 0 END))) AS directions
        FROM anchored),
    framed AS (SELECT *, _het_sandwich(directions, meat) AS gram FROM contrasts),
    inverted AS (
        SELECT *, list_transform(target, lambda b, i: _het_mix(
            list_transform(combinations, lambda t, j: t[i] * _het_inverse(squares[j])),
            combinations)) AS precisions
        FROM _het_solve('framed', {k})),
    compared AS MATERIALIZED (
        SELECT parent, n, width, sse, df, tested, target, solution, precisions
        FROM inverted
        WHERE regular = list_sum(tested) AND ({label} = 'classical' OR list_bool_and(list_transform(
            directions, lambda d, j: NOT _het_is_blind(d, blind)
                AND precisions[j][j] * _het_variance_noise(d, rounding) < 1)))),
    pooled AS (
        SELECT parent, list(line ORDER BY i ASC) AS gram, list(weighed ORDER BY i ASC) AS target
        FROM (
            SELECT parent, i, [{k: sum(precisions[i][#]),}] AS line, sum(solution[i]) AS weighed
            FROM compared, range(1, {k} + 1) AS lines(i)
            GROUP BY parent, i)
        GROUP BY parent),
    totals AS (
        SELECT
            parent,
            sum(n) AS n_used,
            sum(n - width) AS df_resid,
            sum(sse) AS squares,
            sum(df + 1) AS clusters,
            any_value(list_sum(tested)) * (count(*) - 1) AS m,
            bool_and(regular = list_sum(tested)) AS definite,
            sum(_het_form(gap, precisions, gap)) / _het_divisor(CASE {label}
                WHEN 'classical' THEN squares / nullif(df_resid, 0)
                WHEN 'HC1' THEN n_used / nullif(df_resid, 0)
                WHEN 'cluster' THEN clusters / nullif(clusters - 1, 0) * (n_used - 1)
                    / nullif(df_resid, 0)
                ELSE 1
            END) AS chi2
        FROM (
            SELECT own.*, regular, _het_add(own.target, common.solution, -1) AS gap
            FROM compared AS own
            JOIN _het_solve('pooled', {k}) AS common ON own.parent IS NOT DISTINCT FROM common.parent)
        GROUP BY parent),
    outcomes AS (
        SELECT
            every.parent AS key,
            coalesce(n_used, 0) AS n,
            CASE
                WHEN coalesce(df_resid, 0) <= 0 THEN 'too_few_rows'
                WHEN m < 1 THEN 'no_variation'
                WHEN squares = 0 THEN 'perfect_fit'
                WHEN NOT definite THEN 'nonpositive_variance'
                ELSE 'ok'
            END AS status,
            CASE WHEN status = 'ok' THEN chi2 / CASE {dist} WHEN 't' THEN m ELSE 1 END END AS statistic,
            CASE {dist} WHEN 't' THEN 'F' ELSE 'chi2' END AS distribution,
            m AS df,
            CASE WHEN {ways} > 0 THEN clusters - 1 ELSE df_resid END AS df_denom
        FROM (SELECT parent FROM _het_segments $$ || CASE WHEN n_keys = 0 THEN 'UNION SELECT 0'
            ELSE 'GROUP BY parent' END || $$) AS every
        LEFT JOIN totals ON every.parent IS NOT DISTINCT FROM totals.parent
        WHERE _het_unless(true, CASE WHEN {ways} > 0 AND EXISTS (FROM spanning)
            THEN 'a cluster spans several segments, so they are not independent. Interact the terms '
                || 'with the segment in a CTE, and use het_wald' END)),
    result AS (FROM _het_test_table('outcomes', 'chow'))
    $$;

CREATE OR REPLACE MACRO het_chow(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    across := NULL, terms := NULL, cov := 'HC3', dist := 't', cluster := NULL, frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, NULL, frequency),
            _het_unless(
                _het_cov(cov, cluster, NULL, NULL, NULL, NULL, NULL),
                CASE WHEN len(_het_names(cluster)) > 1
                    OR NOT regexp_full_match(lower(cov::VARCHAR), 'classical|hc[0-3]|cluster|cr[013]')
                    THEN 'het_chow takes classical errors, HC0 to HC3, or one clustering' END),
            MAP {
                'by': _het_names("by") || _het_names(across),
                'terms': _het_names(terms),
                'dist': _het_names(dist)
            }),
        NULL,
        _het_link(
            _het_chow_stages(len(_het_names("by")), len(_het_names(across))),
            slots := MAP {'corrected': 'false', 'ways': _het_count(len(_het_names(cluster)))},
            complaint := CASE WHEN len(_het_names(across)) = 0
                THEN 'across must name the columns whose values are the segments' END),
        ending := _het_table_text(_het_names("by"), string_split(_het_test_columns(), ' ')));
COMMENT ON MACRO TABLE het_chow IS
    'Whether the coefficients are equal in the segments of across. One row per group.';
