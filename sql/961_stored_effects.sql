-- The absorbed effects of a stored fit, from the stages that 520_absorbed.sql leaves.

-- One combination of the relations of all dropped terms, in which none is lost. Each is scaled to its
-- slack, and then by a number that no data could cancel. Polars computes the same from a stored fit.
CREATE OR REPLACE MACRO _het_dropped_relation(relations, dropped, slack, places) AS
    _het_mix(
        list_transform(dropped, lambda _is_dropped, _j: CASE WHEN _is_dropped
            THEN (1 + sqrt(pi() * coalesce(list_position(places, _j), _j)) % 1)
                * coalesce(1e-8 / nullif(_het_reach(relations[_j][:len(slack)], slack), 0), 1)
            ELSE 0 END),
        list_transform(dropped, lambda _ignore, _j: relations[_j][:len(slack)]));

-- A number for a node that is as good as random, and the same on every run.
CREATE OR REPLACE MACRO _het_node_draw(node, j) AS hash(node, j, hash(j, node)) / 9.2e18 - 1;

-- For each of the `fits`, its `effects` and what its summary says of them. As in Polars, a later
-- factor's first level in a connected set is 0, and the first factor has the constant.
CREATE OR REPLACE MACRO _het_stored_effects(fits, k, factors) AS TABLE
    FROM query(_het_fill($$
        WITH stored_groups AS MATERIALIZED (
            SELECT
                *,
                _het_dropped_relation(relations, dropped, slack, places) AS relation,
                estimated AND (list_bool_or(dropped)
                    OR _het_reach(slopes, list_transform(lows, lambda low: abs(low)))
                        > 1e4 * sqrt(abs(sse / total_weight))) AS moved,
                low_y + mean_y - _het_dot(slopes, means) AS at_lows
            FROM (
                SELECT
                    fit.g AS id, panel.* EXCLUDE (key), estimated, slopes, relations, sse, places,
                    spread_y,
                    list_position(list_transform(entries, lambda entry: entry.role), 'absorbed') - 1
                        AS before,
                    list_transform(basis, lambda line, j: line[j] = 0 AND listed[j] IS NOT NULL)
                        AS dropped,
                    list_transform(row_slack, lambda own, j: own
                        + 1e-8 * sqrt(spreads[j] / total_weight))
                        AS slack
                FROM (
                    SELECT
                        g, any_value(key) AS key, sum(w) AS total_weight,
                        [{k: min(x#),}] AS lows, [{k: sum(w * v#) / sum(w),}] AS means,
                        min(y) AS low_y, sum(w * vy) / sum(w) AS mean_y
                    FROM _het_panel GROUP BY g) AS panel
                JOIN (SELECT g, spread_y, spreads FROM _het_floors) USING (g)
                JOIN {fits} AS fit ON fit.key IS NOT DISTINCT FROM panel.key)),
        stored_sweeps AS (FROM _het_panel_effects UNION ALL FROM _het_faint_effects),
        stored_levels AS MATERIALIZED (
            SELECT
                g, factor, node, level, n_obs, place,
                effect[-1] - _het_dot(slopes, effect[:-2]) AS own,
                _het_dot(relation, effect[:-2]) + (factor = 1)::DOUBLE * _het_dot(relation, means)
                    AS related
            FROM (
                {f: SELECT g, # AS factor, nodes[#] AS node, count(*) AS n_obs,
                    _het_level_text(any_value(factor#)) AS level,
                    row_number() OVER (PARTITION BY g ORDER BY any_value(factor#) ASC) AS place
                FROM _het_panel GROUP BY g, nodes[#] UNION ALL BY NAME} SELECT 0 AS g WHERE false)
            JOIN (
                SELECT node, [{m: coalesce(sum(effect) FILTER (j = #), 'nan'),}] AS effect
                FROM stored_sweeps GROUP BY node) USING (node)
            JOIN stored_groups USING (g)
            WHERE estimated),
        stored_sets AS MATERIALIZED (
            SELECT j, a, b, label, arg_min(own, place) OVER (PARTITION BY j, label) AS shift
            FROM _het_connections('_het_panel') JOIN stored_levels ON node = b
            WHERE i = 1),
        stored_shifts AS (
            SELECT node, sum(shift) AS shift, min(label) AS label
            FROM (
                SELECT a AS node, any_value(shift) AS shift, any_value(label) AS label
                FROM stored_sets GROUP BY j, a
                UNION ALL
                SELECT b, -any_value(shift), any_value(label) FROM stored_sets GROUP BY b)
            GROUP BY node),
        -- What is left of random effects, once their fitted values are taken away, adds up to 0 on
        -- just those rows whose effects the fit determines.
        stored_probes AS MATERIALIZED (
            SELECT g, nodes, penalties, 1e0 AS w, list_transform([1, 2], lambda j:
                list_sum(list_transform(nodes, lambda node: _het_node_draw(node, j::BIGINT)))) AS vector
            FROM _het_panel WHERE {f} > 2),
        stored_numbers AS MATERIALIZED (
            SELECT
                g, before + factor AS input, node, level, n_obs, place, related, moved,
                own + coalesce(shift, 0) + (factor = 1)::DOUBLE * at_lows AS at_origin,
                at_origin - (factor = 1)::DOUBLE * _het_dot(slopes, lows) AS estimate,
                CASE WHEN {f} = 2 THEN dense_rank() OVER (PARTITION BY g ORDER BY label ASC) - 1
                    ELSE 0 END
                    AS part
            FROM stored_levels LEFT JOIN stored_shifts USING (node) JOIN stored_groups USING (g)),
        stored_entries AS (
            SELECT g, input, level, estimate, n_obs, part, place FROM stored_numbers
            UNION ALL
            SELECT g, -input, level, at_origin, 0, 1, place FROM stored_numbers WHERE moved
            UNION ALL
            SELECT g, -input, level, related, 0, 2, place FROM stored_numbers WHERE related <> 0
            UNION ALL
            SELECT own.g, -input, level, _het_node_draw(node, j) - effect, 0, 2 + j, place
            FROM stored_numbers AS own JOIN _het_effects('stored_probes') USING (node)
            UNION ALL
            SELECT g, 0, NULL, unnest(list_select(lows, places)), 0, unnest(range(1, len(places) + 1)), 0
            FROM stored_groups WHERE moved)
        SELECT
            fit.g, own.slack, own.spread_y, coalesce(sweeps, 0) AS sweeps,
            coalesce(usable, 0) - fit.n AS n_singletons, coalesce(effects, []) AS effects
        FROM {fits} AS fit
        LEFT JOIN stored_groups AS own ON own.id = fit.g
        LEFT JOIN (
            SELECT g, list(
                struct_pack(
                    input := input::BIGINT, level, estimate, n_obs := n_obs::BIGINT,
                        part := part::BIGINT)
                ORDER BY input <= 0 ASC, abs(input) ASC, part * (n_obs = 0)::INTEGER ASC, place ASC
            ) AS effects
            FROM stored_entries GROUP BY g) AS found ON found.g = own.g
        LEFT JOIN (SELECT g, max(pass) * ({f} > 1)::INTEGER AS sweeps FROM _het_panel_effects GROUP BY g)
            AS passes ON passes.g = own.g
        LEFT JOIN (SELECT g, count(w) AS usable FROM placed_rows GROUP BY g) AS given
            ON given.g IS NOT DISTINCT FROM fit.key
        $$,
        MAP {'fits': fits, 'k': _het_count(k), 'm': _het_count(k + 1), 'f': _het_count(factors)}));
