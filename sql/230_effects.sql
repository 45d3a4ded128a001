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
            rest / size + after / _het_divisor(before) * direction, pass + 1,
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
    _het_found AS MATERIALIZED (SELECT j, node, effect, pass FROM _het_steps WHERE done)
    SELECT g, j, node, penalty, effect, pass,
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
