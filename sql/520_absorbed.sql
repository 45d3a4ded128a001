-- Absorbed effects: the rows less what the levels of some factors explain.
--
-- Besides the fit, it leaves what 961_stored_effects.sql reads: the `_het_panel`, the effects of both
-- sweeps, and `_het_floors`.

-- The options of a call, with the factors to absorb. Their effects take the constant's place, and
-- the tests look at the regressors as they were given.
CREATE OR REPLACE MACRO _het_absorbing(options, absorb) AS
    list_transform([options], lambda _given: CASE WHEN len(_het_names(absorb)) = 0 THEN _given
        ELSE map_concat(
            _given,
            MAP {'absorb': _het_names(absorb), 'intercept': ['false']},
            CASE WHEN _given['z'] = [] THEN MAP {'z': _given['x'], 'z_is_x': ['true']} END)
    END)[1];

-- The fits of the swept rows, with the effects counted in their rank.
CREATE OR REPLACE MACRO _het_with_effects(fits, absorbed) AS TABLE
    SELECT fit.* REPLACE (
        rank + degrees AS rank,
        degrees AS absorbed,
        degrees - free_degrees AS nested,
        sound AND n > rank + degrees AS sound,
        estimated AND ((fit.sound AND n > rank + degrees) OR n >= width + degrees) AS estimated,
        CASE
            WHEN solved AND (n <= rank + degrees OR (NOT fit.sound AND n < width + degrees))
                THEN 'too_few_rows'
            ELSE _het_worst(status, CASE WHEN solved AND NOT converged THEN 'not_converged' END)
        END AS status)
    FROM query_table(fits) AS fit
    LEFT JOIN query_table(absorbed) AS found ON fit.g IS NOT DISTINCT FROM found.g;

-- `absorbed` has each group's degrees of freedom and the sizes of its columns' noise. A sweep may leave
-- 1e-8 of a regressor, and 1e-10 of the response. So a variable of which little is left is swept again.
CREATE OR REPLACE MACRO _het_absorbed_link(options) AS _het_link(
    $$
    placed_rows AS MATERIALIZED (SELECT *, row_number() OVER () AS position FROM given_rows),
    noded_rows AS MATERIALIZED (
        SELECT position, min(position) OVER (PARTITION BY g) AS g, {nodes}
        FROM placed_rows WHERE w IS NOT NULL),
    arranged_rows AS MATERIALIZED (
        SELECT * REPLACE (
            CASE WHEN id IS NOT NULL THEN w END AS w,
            CASE WHEN id IS NOT NULL THEN witness END AS witness)
        FROM placed_rows
        LEFT JOIN (SELECT position, g AS id, nodes FROM _het_without_singletons('noded_rows', {factors}))
            USING (position)),
    <<terms>>
    shifted_rows AS (
        SELECT
            * REPLACE (id AS g, abs(w) AS w), g AS key,
            {k: x# - min(x#) OVER own + x#_rest AS v#,} y - min(y) OVER own + y_rest AS vy
        FROM <<term rows>> WHERE w IS NOT NULL
        WINDOW own AS (PARTITION BY id)),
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
            g, key, spread_y, [{k: spread#,}] AS spreads,
            [{k: 1e-8 * sqrt(left#) + 1e-12 * sqrt(spread#) + stored#,}
                1e-10 * sqrt(left_y) + 1e-12 * sqrt(spread_y) + stored_y] AS floors,
            left_y < 1e-8 * spread_y {k: OR left# < 1e-8 * spread#} AS faint
        FROM (
            SELECT
                g, any_value(key) AS key,
                {k: sum(w * pow(vector[#], 2)) AS spread#,
                    _het_stored_noise((SELECT x# FROM grains), sqrt(sum(w * x# * x#)), sqrt(sum(w)),
                        true) AS stored#,}
                sum(w * pow(vector[-1], 2)) AS spread_y,
                _het_stored_noise((SELECT y FROM grains), sqrt(sum(w * y * y)), sqrt(sum(w)), true)
                    AS stored_y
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
        SELECT given.* EXCLUDE (position, id, nodes) REPLACE (
            {k: vector[#] AS x#, 0e0 AS x#_rest,} vector[-1] AS y, 0e0 AS y_rest,
            share AS effects_leverage)
        FROM <<term rows>> AS given LEFT JOIN swept USING (position)),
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
    $$ || _het_counted_rows() || $$
    regressions AS (FROM _het_least_squares('counted_rows', {k}, false, 'absorbed')),
    <<named>>
    within_fit AS (FROM _het_plain_fit(<<named regressions>>)),
    arranged_fit AS (FROM _het_with_effects('within_fit', 'absorbed')),
    $$,
    rules := MAP {'absorb': 'label AS factor#'},
    slots := MAP {
        'factors': _het_count(len(options['absorb'])),
        'ways': _het_count(len(_het_values(options, 'cluster'))),
        'nodes': _het_nodes(list_transform(options['absorb'], lambda _name, _nth: 'factor' || _nth))
    },
    -- A regressor that the effects took the place of is not among them.
    parts := CASE WHEN options['z_is_x'] IS NOT NULL THEN MAP {'tested rows': $$
        tested_rows AS NOT MATERIALIZED (
            SELECT * REPLACE ({k: z# * kept# AS z#, z#_rest * kept# AS z#_rest,})
            FROM _het_attach('scored', 'sound_fit', '{k: sign(basis[#][#]) AS kept#,}')),
        $$} END,
    complaint := CASE
        WHEN options['estimator'][1] NOT IN ('ols', 'iv') OR len(options['frequency']) > 0
            OR list_contains(options['z'], het_fitted())
            THEN 'absorb takes no fit, frequency or het_fitted() in SQL'
        WHEN lower(options['cov'][1]) IN ('cr3', 'known')
            OR (len(options['absorb']) > 1 AND regexp_matches(options['cov'][1], '(?i)^hc[2-5]'))
            THEN 'with absorb, SQL has no CR3 or known errors, and HC2 and up only for one factor; '
                || 'use cov := ''HC1'' or ''cluster'''
    END);
