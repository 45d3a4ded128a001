-- Fixed effects: the rows less what the levels of some factors explain.
--
-- The stages here read rows with a `position`, their group's number in g, and `nodes`: for each
-- factor, a number that only the rows of one level in one group have.

-- The text that gives `nodes`, from the factors' columns.
CREATE OR REPLACE MACRO _het_nodes(factors) AS
    '[' || _het_join(list_transform(factors, lambda _factor, _nth: format(
        '{} * min(position) OVER (PARTITION BY g, {}) + {}', len(factors), _factor, _nth)), ', ')
    || '] AS nodes';

-- The rows that are left when those alone in a level have gone, again and again.
CREATE OR REPLACE MACRO _het_without_singletons(rows_in, factors) AS TABLE
    FROM query(_het_fill($$
        WITH RECURSIVE peeled AS (
            SELECT g, position, nodes, false AS done FROM {rows}
            UNION ALL
            SELECT g, position, nodes, NOT bool_or(alone) OVER (PARTITION BY g)
            FROM (
                SELECT *, false {f: OR count(*) OVER (PARTITION BY nodes[#]) = 1} AS alone
                FROM peeled WHERE NOT done)
            QUALIFY NOT alone)
        FROM {rows} SEMI JOIN (FROM peeled WHERE done) AS kept USING (position)
        $$,
        MAP {'rows': rows_in, 'f': _het_count(factors)}));

-- For each group and pair of factors i < j, the number of `sets` of levels that rows connect.
CREATE OR REPLACE MACRO _het_connected_sets(rows_in) AS TABLE
    WITH RECURSIVE _het_spread AS (
        SELECT DISTINCT g, i, j, nodes[i] AS a, nodes[j] AS b, nodes[i] AS label, false AS done
        FROM (
            SELECT *, unnest(range(1, j)) AS i
            FROM (SELECT g, nodes, unnest(range(2, len(nodes) + 1)) AS j FROM query_table(rows_in)))
        UNION ALL
        SELECT g, i, j, a, b, lowest, bool_and(lowest = label) OVER (PARTITION BY g, i, j)
        FROM (
            SELECT *, min(nearer) OVER (PARTITION BY j, a) AS lowest
            FROM (
                SELECT *, min(label) OVER (PARTITION BY i, b) AS nearer
                FROM _het_spread WHERE NOT done)))
    SELECT g, i, j, count(DISTINCT label) AS sets FROM _het_spread WHERE done GROUP BY ALL;

-- The effect of each node on each of the `vector`'s entries j, by conjugate gradients on the normal
-- equations with the weights w. `penalties`, one for each factor, shrink the effects. `converged`
-- is judged by the equations' own residual, and not by the one that the iteration carries.
CREATE OR REPLACE MACRO _het_effects(rows_in) AS TABLE
    WITH RECURSIVE _het_members AS NOT MATERIALIZED (
        SELECT *, unnest(nodes) AS node, unnest(penalties) AS penalty FROM query_table(rows_in)),
    _het_normal AS MATERIALIZED (
        SELECT node, other, sum(w) + any_value(penalty) * (node = other)::DOUBLE AS entry
        FROM (SELECT node, w, penalty, unnest(nodes) AS other FROM _het_members)
        GROUP BY node, other),
    _het_targets AS MATERIALIZED (
        SELECT
            g, j, node, sum(w * v) AS target, sum(w) + any_value(penalty) AS size,
            any_value(penalty) AS penalty, sum(sum(w * v * v)) OVER (PARTITION BY g, j) AS spread
        FROM (
            SELECT *, unnest(vector) AS v, unnest(range(1, len(vector) + 1)) AS j FROM _het_members)
        GROUP BY g, j, node),
    _het_steps AS (
        SELECT g, j, node, size, spread, 0e0 AS effect, target AS residual,
            target / size AS direction, 0 AS pass, false AS done
        FROM _het_targets
        UNION ALL
        SELECT
            g, j, node, size, spread, effect + step * direction, rest,
            rest / size + after / before * direction, pass + 1,
            (isfinite(after) AND after > 1e-25 * spread AND pass < 20000) IS NOT true
        FROM (
            SELECT *, sum(rest * rest / size) OVER (PARTITION BY g, j) AS after
            FROM (
                SELECT *, before * _het_inverse(curvature) AS step, residual - step * image AS rest
                FROM (
                    SELECT
                        *,
                        sum(residual * residual / size) OVER (PARTITION BY g, j) AS before,
                        sum(direction * image) OVER (PARTITION BY g, j) AS curvature
                    FROM (FROM _het_steps WHERE NOT done)
                    JOIN (
                        SELECT j, line.node, sum(entry * direction) AS image
                        FROM _het_steps AS state JOIN _het_normal AS line ON other = state.node
                        WHERE NOT done
                        GROUP BY ALL) USING (j, node))))),
    _het_found AS MATERIALIZED (SELECT j, node, effect FROM _het_steps WHERE done)
    SELECT g, j, node, penalty, effect,
        sum(pow(target - image, 2) / size) OVER (PARTITION BY g, j) <= 1e-21 * spread AS converged
    FROM _het_targets
    JOIN _het_found USING (j, node)
    JOIN (
        SELECT j, line.node, sum(entry * effect) AS image
        FROM _het_found AS found JOIN _het_normal AS line ON other = found.node
        GROUP BY ALL) USING (j, node);

-- The rows with the effects taken off the m entries of their `vector`.
CREATE OR REPLACE MACRO _het_less_effects(rows_in, effects, m) AS TABLE
    FROM query(_het_fill($$
        SELECT * EXCLUDE (totals) REPLACE (_het_add(vector, totals, -1) AS vector)
        FROM {rows}
        JOIN (
            SELECT position, bool_and(converged) AS converged,
                [{m: sum(effect) FILTER (j = #),}] AS totals
            FROM (SELECT position, unnest(nodes) AS node FROM {rows})
            JOIN {effects} USING (node)
            GROUP BY position) USING (position)
        $$,
        MAP {'rows': rows_in, 'effects': effects, 'm': _het_count(m)}));

-- The options of a call, with the factors to absorb. Their effects take the constant's place, and
-- the tests look at the regressors as they were given.
CREATE OR REPLACE MACRO _het_absorbing(options, absorb) AS
    list_transform([options], lambda _given: CASE WHEN len(_het_names(absorb)) = 0 THEN _given
        ELSE map_concat(_given, MAP {
            'absorb': _het_names(absorb),
            'intercept': ['false'],
            'z': CASE WHEN len(_given['z']) > 0 THEN _given['z'] ELSE _given['x'] END})
    END)[1];

-- The stages from `given_rows` to `model_rows`, whose variables are less their effects, and to
-- `absorbed`, which has each group's degrees of freedom and the sizes of its columns' noise.
-- A sweep may leave 1e-8 of a regressor, and 1e-10 of the response. So a variable of which little is
-- left is swept again.
CREATE OR REPLACE MACRO _het_absorption() AS $$
    placed_rows AS MATERIALIZED (SELECT *, row_number() OVER () AS position FROM given_rows),
    noded_rows AS MATERIALIZED (
        SELECT * REPLACE (min(position) OVER (PARTITION BY g) AS g), g AS key, {nodes}
        FROM placed_rows WHERE w IS NOT NULL),
    shifted_rows AS (
        SELECT
            * REPLACE (abs(w) AS w),
            {k: x# - min(x#) OVER own + x#_rest AS v#,} y - min(y) OVER own + y_rest AS vy
        FROM _het_without_singletons('noded_rows', {factors})
        WINDOW own AS (PARTITION BY g)),
    _het_panel AS MATERIALIZED (
        SELECT
            *,
            [{k: v# - sum(w * v#) OVER own / sum(w) OVER own,}
                vy - sum(w * vy) OVER own / sum(w) OVER own] AS vector,
            [{factors: 0e0,}] AS penalties,
            w / sum(w) OVER (PARTITION BY nodes[1]) AS share
        FROM shifted_rows
        WINDOW own AS (PARTITION BY g)),
    _het_panel_effects AS MATERIALIZED (FROM _het_effects('_het_panel')),
    _het_swept_once AS MATERIALIZED (
        SELECT g, position, nodes, penalties, w, share, vector, converged AS converged_once
        FROM _het_less_effects('_het_panel', '_het_panel_effects', {k} + 1)),
    _het_floors AS MATERIALIZED (
        SELECT
            g, key,
            [{k: 1e-8 * sqrt(left#) + 1e-12 * sqrt(spread#) + stored#,}
                1e-10 * sqrt(left_y) + 1e-12 * sqrt(spread_y) + stored_y] AS floors,
            left_y < 1e-8 * spread_y {k: OR left# < 1e-8 * spread#} AS faint
        FROM (
            SELECT
                g, any_value(key) AS key,
                {k: sum(w * pow(vector[#], 2)) AS spread#,
                    _het_stored_noise((SELECT x# FROM grains), sqrt(sum(w * x# * x#)), sqrt(sum(w)), true) AS stored#,}
                sum(w * pow(vector[-1], 2)) AS spread_y,
                _het_stored_noise((SELECT y FROM grains), sqrt(sum(w * y * y)), sqrt(sum(w)), true) AS stored_y
            FROM _het_panel GROUP BY g)
        JOIN (
            SELECT g, {k: sum(w * pow(vector[#], 2)) AS left#,} sum(w * pow(vector[-1], 2)) AS left_y
            FROM _het_swept_once GROUP BY g) USING (g)),
    _het_faint AS MATERIALIZED (FROM _het_swept_once SEMI JOIN (FROM _het_floors WHERE faint) USING (g)),
    _het_faint_effects AS MATERIALIZED (FROM _het_effects('_het_faint')),
    swept AS MATERIALIZED (
        SELECT g, position, vector, converged, share
        FROM _het_less_effects('_het_faint', '_het_faint_effects', {k} + 1)
        UNION ALL
        SELECT g, position, vector, converged_once, share
        FROM _het_swept_once ANTI JOIN (FROM _het_floors WHERE faint) USING (g)),
    model_rows AS MATERIALIZED (
        SELECT placed_rows.* EXCLUDE (position) REPLACE (
            {k: vector[#] AS x#, 0e0 AS x#_rest,} vector[-1] AS y, 0e0 AS y_rest,
            share AS effects_leverage,
            CASE WHEN share IS NOT NULL THEN w END AS w,
            CASE WHEN share IS NOT NULL THEN witness END AS witness)
        FROM placed_rows LEFT JOIN swept USING (position)),
    costly AS MATERIALIZED (
        SELECT g, j, count(*) AS levels, false {ways: OR bool_and(inside#)} AS nested
        FROM (
            SELECT g, j, node, {ways: count(DISTINCT cluster#) = 1 AS inside#,}
            FROM (SELECT *, unnest(nodes) AS node, unnest([{factors: #,}]) AS j FROM _het_panel)
            GROUP BY g, j, node)
        GROUP BY g, j),
    _het_free AS MATERIALIZED (FROM costly WHERE NOT nested),
    _het_sets AS MATERIALIZED (FROM _het_connected_sets('_het_panel')),
    absorbed AS MATERIALIZED (
        SELECT
            key AS g, degrees, coalesce(free_degrees, 1) AS free_degrees,
            converged, _het_scale(floors, 1 / 2e-15) AS sizes
        FROM _het_floors
        JOIN (SELECT g, bool_and(converged) AS converged FROM swept GROUP BY g) USING (g)
        JOIN _het_effect_degrees('_het_panel', 'costly', '_het_sets') USING (g)
        LEFT JOIN _het_effect_degrees('_het_panel', '_het_free', '_het_sets') AS _(g, free_degrees)
            USING (g)),
    $$;

-- The rank of the dummies of three or more `factors`, in the groups where all but the largest have
-- at most 200 levels. That one is swept out, and each round then eliminates one of the others' nodes.
CREATE OR REPLACE MACRO _het_dummy_rank(rows_in, factors) AS TABLE
    WITH RECURSIVE _het_small AS MATERIALIZED (
        SELECT g, list(j ORDER BY levels DESC, j ASC) AS places, max(levels) AS swept_levels
        FROM query_table(factors) GROUP BY g
        HAVING count(*) > 2 AND sum(levels) - max(levels) <= 200),
    _het_sides AS MATERIALIZED (
        SELECT
            g, position, nodes[places[1]] AS swept,
            count(*) OVER (PARTITION BY nodes[places[1]]) AS size,
            unnest(list_select(nodes, places[2:])) AS node
        FROM query_table(rows_in) JOIN _het_small USING (g)),
    _het_links AS MATERIALIZED (
        SELECT g, swept, node, count(*) / sqrt(any_value(size)) AS link FROM _het_sides GROUP BY ALL),
    _het_nodes_left AS MATERIALIZED (SELECT g, node, count(*) AS size FROM _het_sides GROUP BY ALL),
    _het_rounds AS (
        SELECT g, a, b, sum(entry) AS entry, max(size) AS size
        FROM (
            SELECT g, one.node AS a, other.node AS b, 0e0 AS entry, one.size
            FROM _het_nodes_left AS one JOIN _het_nodes_left AS other USING (g)
            UNION ALL
            SELECT one.g, one.node, other.node, 1, 0
            FROM _het_sides AS one JOIN _het_sides AS other USING (position)
            UNION ALL
            SELECT one.g, one.node, other.node, -one.link * other.link, 0
            FROM _het_links AS one JOIN _het_links AS other USING (swept))
        GROUP BY g, a, b
        UNION ALL
        SELECT g, a, b, entry - coalesce(across * down / corner, 0), size
        FROM (
            SELECT
                *,
                max(entry) FILTER (b = next) OVER (PARTITION BY a) AS across,
                max(entry) FILTER (a = next) OVER (PARTITION BY b) AS down,
                max(entry) FILTER (a = next AND b = next AND entry > 1e-9 * size)
                    OVER (PARTITION BY g) AS corner
            FROM (SELECT *, min(a) OVER (PARTITION BY g) AS next FROM _het_rounds))
        WHERE a > next AND b > next)
    -- A node's entry only falls, and is its pivot in the last round that has it.
    SELECT g, any_value(swept_levels) + count(*) FILTER (independent) AS exact
    FROM (SELECT g, a, bool_and(entry > 1e-9 * size) AS independent FROM _het_rounds WHERE a = b GROUP BY ALL)
    JOIN _het_small USING (g)
    GROUP BY g;

-- Each group's df of the effects of some `factors`. Unless their rank is known, a factor costs its
-- levels, less the most connected sets that it has with an earlier one.
CREATE OR REPLACE MACRO _het_effect_degrees(rows_in, factors, pairs) AS TABLE
    SELECT g, coalesce(any_value(exact), sum(levels - shared)) AS degrees
    FROM (
        SELECT own.g, own.j, own.levels, coalesce(max(pair.sets) FILTER (earlier.j > 0), 0) AS shared
        FROM query_table(factors) AS own
        LEFT JOIN query_table(pairs) AS pair USING (g, j)
        LEFT JOIN query_table(factors) AS earlier ON earlier.g = own.g AND earlier.j = pair.i
        GROUP BY ALL)
    LEFT JOIN _het_dummy_rank(rows_in, factors) USING (g)
    GROUP BY g;

-- Regressions on the swept rows, with the effects counted in their rank. CR1 counts fewer.
CREATE OR REPLACE MACRO _het_with_effects(regressions, absorbed, clustered) AS TABLE
    SELECT fit.* REPLACE (
        rank + CASE WHEN clustered THEN free_degrees ELSE degrees END AS rank,
        sound AND n > rank + degrees AS sound,
        estimated AND ((fit.sound AND n > rank + degrees) OR n >= len(sizes) - 1 + degrees) AS estimated,
        CASE
            WHEN solved AND (n <= rank + degrees OR (NOT fit.sound AND n < len(sizes) - 1 + degrees))
                THEN 'too_few_rows'
            ELSE _het_worst(status, CASE WHEN solved AND NOT converged THEN 'not_converged' END)
        END AS status)
    FROM query_table(regressions) AS fit
    LEFT JOIN query_table(absorbed) AS found ON fit.g IS NOT DISTINCT FROM found.g;
