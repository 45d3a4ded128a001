-- The pooling link, between the covariance and het_pool, het_shrink or het_rank.
--
-- It gives `judged`, the fits with their `family`; `pooled`, a row for each sample; `weighed`, a row for
-- each group and column j; and `borrowing`, each group's status after that.

-- The options of such a call. `family` has the keys that a family shares, with a window's end.
CREATE OR REPLACE MACRO _het_pooling(model, covariance, terms, shared, moderate, level) AS
    list_transform([model], lambda _model: map_concat(_model, covariance, MAP {
        'terms': _het_names(terms),
        'within': _het_names(shared),
        'moderate': _het_names(moderate),
        'level': _het_names(level),
        'family': list_filter(_model['by'], lambda _key: list_contains(
            list_transform(
                _het_names(shared) || _het_values(_model, 'window.time'), lambda _in: lower(_in)),
            lower(_key)))
    }))[1];

-- For a term j that was dropped, the kept terms i whose estimates hold its effect.
CREATE OR REPLACE MACRO _het_aliases(fits, k, intercept) AS TABLE
    SELECT g, i, j
    FROM (
        SELECT g, j, basis, origin, slack, census, relations[j] AS t, unnest(range(1, j)) AS i
        FROM (SELECT *, unnest(range(1, k + 1)) AS j FROM query_table(fits) WHERE estimated)
        WHERE listed[j] IS NOT NULL AND basis[j][j] = 0)
    WHERE basis[i][i] > 0 AND _het_stands_in(t, i, intercept, origin, slack, census);

-- For each group that has some, the categories whose base is not their family's. That is the commonest
-- among its groups with errors, and the first of those in a tie.
CREATE OR REPLACE MACRO _het_other_bases(fits) AS TABLE
    SELECT g, list(name) AS rebased
    FROM (
        FROM (
            SELECT
                g, family, kind.name, list_position(kind.seen, true) AS base,
                count(list_max(variances)) OVER (PARTITION BY family, kind.name, base) AS votes
            FROM (SELECT g, family, variances, unnest(kinds) AS kind FROM query_table(fits))
            WHERE kind.option = 'x' AND kind.contrast = 1 AND base IS NOT NULL)
        QUALIFY base <> first(base) OVER (PARTITION BY family, name ORDER BY votes DESC, base ASC))
    GROUP BY g;

-- An estimate is `used` if it has an error and means what its family's do. A term without one is
-- `replaced` by the mean, unless a stand-in would then give up an effect that no term takes back.
CREATE OR REPLACE MACRO _het_families() AS $$
    coefficients AS (FROM _het_coefficients('covaried', {k})),
    judged AS MATERIALIZED (
        SELECT
            *, {names} AS listed, {all_names} AS every_name, {categories} AS kinds,
            {family_key} AS family_key, dense_rank() OVER (ORDER BY {family_order}) AS family
        FROM _het_variances('coefficients')),
    asked AS MATERIALIZED (
        SELECT
            owners, every_name, levels,
            CASE
                WHEN len({all terms}) > 0
                    THEN list_transform(_het_tested(every_name, owners, {all terms}), lambda j: abs(j))
                ELSE coalesce(nullif(list_filter(range(1, {k} + 1), lambda j:
                    every_name[j] IS NOT NULL AND NOT levels[j]), []), range(1, {k} + 1))
            END AS chosen
        FROM (
            -- The constant, or the dummies that stand for it, give a group's level.
            SELECT *, list_transform(owners, lambda owner, j: j <= {constant} OR len(list_filter(
                kinds, lambda kind: kind.option = 'x' AND kind.contrast = 0 AND kind.name = owner)) > 0)
                    AS levels
            FROM (SELECT every_name, kinds, <<owners>> AS owners FROM judged LIMIT 1))
        WHERE _het_unless(true, _het_unknown_term(every_name, owners, {all terms}))),
    cells AS MATERIALIZED (
        SELECT *, count(*) FILTER (measured) OVER (PARTITION BY sample) >= 3 AS poolable
        FROM (
            SELECT
                g, j, family * {k} + j AS sample, status, df, listed[j] AS term,
                list_position(chosen, j) AS turn,
                term IS NOT NULL AND turn IS NOT NULL AS wanted,
                _het_finite(estimates[j]) AS b, variances[j] AS v,
                _het_dot(directions[j], directions[j]) AS u,
                rebased IS NOT NULL AND (levels[j] OR list_contains(rebased, owners[j])) AS other_base,
                b + v IS NOT NULL AND NOT other_base AS measured
            FROM (SELECT *, unnest(range(1, {k} + 1)) AS j FROM judged)
            LEFT JOIN _het_other_bases('judged') USING (g)
            CROSS JOIN (SELECT owners, levels, chosen FROM asked))),
    aliases AS MATERIALIZED (
        FROM _het_aliases('judged', {k}, {constant} = 1)
        SEMI JOIN (FROM cells WHERE poolable) USING (g, j)),
    sifted AS MATERIALIZED (
        SELECT
            *,
            n_groups >= 3 AND usable AS used,
            n_groups >= 3 AND wanted AND NOT other_base
                AND _het_worst(status, 'too_few_rows') = 'too_few_rows' AS able
        FROM (
            SELECT
                *, wanted AND measured AND confounded IS NULL AS usable,
                count(*) FILTER (usable) OVER (PARTITION BY sample) AS n_groups
            FROM cells
            LEFT JOIN (SELECT DISTINCT g, i AS j, true AS confounded FROM aliases) USING (g, j))),
    evidence AS MATERIALIZED (SELECT g, sample, b, v, u, df FROM sifted WHERE used),
    moderated AS MATERIALIZED (
        FROM _het_moderated('evidence')  -- if moderates
        FROM evidence  -- unless moderates
    ),
    pooled AS MATERIALIZED (FROM _het_meta_analysis('moderated')),
    weighed AS MATERIALIZED (
        SELECT
            own.*,
            able AND NOT used AND stranded IS NULL
                AND NOT (j <= {constant} AND confounded IS NOT NULL) AS replaced,
            CASE WHEN used THEN moderated.v / (moderated.v + tau_squared) WHEN replaced THEN 1 END
                AS shrinkage,
            shrinkage * mean
                + CASE WHEN used THEN tau_squared / (moderated.v + tau_squared) * own.b ELSE 0 END
                AS shrunken,
            shrinkage * (tau_squared + shrinkage * variance) AS shrunken_variance,
            (own.b - mean) / sqrt(moderated.v + variance) AS departure,
            moderated.df AS moderated_df
        FROM sifted AS own
        LEFT JOIN moderated USING (g, sample)
        LEFT JOIN pooled USING (sample)
        LEFT JOIN (
            SELECT DISTINCT g, i AS j, true AS stranded
            FROM aliases SEMI JOIN (FROM sifted WHERE NOT able) USING (g, j)) USING (g, j)),
    borrowing AS (
        SELECT g, _het_worst(any_value(status), CASE
            WHEN bool_or(wanted AND NOT other_base AND n_groups < 3) THEN 'too_few_groups'
            WHEN bool_or(wanted AND other_base) THEN 'other_base'
            WHEN bool_or(replaced) THEN 'pooled'
        END) AS status
        FROM weighed GROUP BY g),
    $$;

CREATE OR REPLACE MACRO _het_pooling_link(options) AS
    list_transform(
        [list_transform(options['family'], lambda _key: CASE WHEN len(options['by']) = 1 THEN 'key'
            ELSE 'key.key' || list_position(options['by'], _key) END)],
        lambda _keys: _het_link(
            _het_families(),
            rules := MAP {'within': 'a list', 'moderate': 'one of true, false'},
            slots := MAP {
                'moderates': _het_flag(options['moderate'] = ['true']),
                'family_order': _het_join(_keys || ['true'], ' ASC NULLS LAST, ') || ' ASC',
                'family_key': CASE WHEN len(_keys) < 2 THEN coalesce(_keys[1], '0')
                    ELSE 'struct_pack(' || _het_join(list_transform(_keys, lambda _one, _nth:
                        format('key{} := {}', _nth, _one)), ', ') || ')' END
            },
            complaint := 'within takes the keys of by, and ''' || list_filter(
                options['within'], lambda _name: NOT list_contains(
                    list_transform(options['by'], lambda _by: lower(_by)), lower(_name)))[1]
                || ''' is none of them'))[1];
