-- The degrees of freedom that fixed effects cost, from the rows of 230_effects.sql.

-- For each group and pair of factors i < j, the nodes a and b that a row links, and the `label` of
-- their connected set.
CREATE OR REPLACE MACRO _het_connections(rows_in) AS TABLE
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
    SELECT * EXCLUDE (done) FROM _het_spread WHERE done;

-- The number of those `sets`.
CREATE OR REPLACE MACRO _het_connected_sets(rows_in) AS TABLE
    SELECT g, i, j, count(DISTINCT label) AS sets FROM _het_connections(rows_in) GROUP BY ALL;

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
    FROM (SELECT g, a, bool_and(entry > 1e-9 * size) AS independent
        FROM _het_rounds WHERE a = b GROUP BY ALL)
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
