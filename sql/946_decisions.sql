-- From the fits of many groups to a decision: pool, shrink and rank.

CREATE OR REPLACE MACRO het_pool(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    terms := NULL, "within" := NULL, moderate := true, level := 0.95, cov := 'HC3',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL, "window" := NULL, dist := 'normal'
) AS TABLE
    FROM _het_run(
        source,
        _het_pooling(
            _het_arranged(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb, "window"),
            map_concat(
                _het_cov(cov, cluster, "time", lags, step, omega, sigma2), MAP {'dist': _het_names(dist)}),
            terms, "within", moderate, level),
        'term estimate std_error statistic p_value conf_low conf_high tau i_squared q q_p_value '
            || 'n_groups status',
        _het_link($$
        samples AS (
            SELECT
                sample, any_value(family_key) AS key, any_value(turn) AS place, any_value(term) AS term,
                any_value(n_groups) AS n_groups
            FROM weighed JOIN (SELECT g, family_key FROM judged) USING (g)
            WHERE wanted
            GROUP BY sample),
        tests AS (
            SELECT
                *, mean AS estimate, sqrt(variance) AS std_error, mean / std_error AS statistic,
                _het_df(greatest(n_groups - 1, 1)::DOUBLE, {dist}) AS df,
                q / _het_divisor(n_groups - 1) AS f, n_groups - 1 AS df1, 'infinity'::DOUBLE AS df2
            FROM samples LEFT JOIN pooled USING (sample)),
        tested AS (FROM _het_with_t_tails('tests')),
        bounded AS (FROM _het_with_critical('tested', {level})),
        result AS (
            SELECT
                *,
                estimate - critical * std_error AS conf_low,
                estimate + critical * std_error AS conf_high,
                sqrt(tau_squared) AS tau,
                above AS q_p_value,
                CASE WHEN n_groups < 3 THEN 'too_few_groups' ELSE 'ok' END AS status
            FROM _het_with_tails('bounded'))
        $$));
COMMENT ON MACRO TABLE het_pool IS
    'The typical coefficient, and how much the groups truly differ. One row per family and term.';

-- The coefficients with those of `held` fixed, by the change that moves the fitted values least. A
-- dropped term changes along the relation that made it collinear, which costs nothing.
CREATE OR REPLACE MACRO _het_holding(fits, constant) AS TABLE
    SELECT * EXCLUDE (costless, moves) REPLACE (list_transform(held, lambda value, j: coalesce(value, CASE
        WHEN estimated THEN estimates[j] + costless[j] + _het_dot(directions[j], moves)
        -- Given its slopes, a group that could not be fitted needs only its level.
        WHEN j = constant AND n > 0 AND list_count(held[2:]) = list_count(listed[2:])
            THEN centroid[-1] - _het_dot(centroid[:-2], list_transform(held, lambda b: coalesce(b, 0)))
    END)) AS estimates)
    FROM (
        SELECT *, list_transform(
            [_het_orthonormal(list_transform(directions, lambda d, j: CASE
                WHEN held[j] + estimates[j] IS NULL THEN _het_axis(len(d) + 1, 1, 0)
                ELSE list_append(d, held[j] - estimates[j] - costless[j])
            END), len(held))],
            lambda equations: _het_mix(list_transform(equations, lambda e: e[-1]), equations)[:-2]
        )[1] AS moves
        FROM (
            SELECT *, list_transform(
                [_het_mix(
                    list_transform(held, lambda value, j:
                        CASE WHEN estimates[j] IS NULL THEN coalesce(value, 0) ELSE 0 END),
                    relations[:-2])],
                lambda t: _het_add(t, _het_axis(len(t), constant, 1), -_het_dot(t, origin)))[1] AS costless
            FROM query_table(fits)));

CREATE OR REPLACE MACRO het_shrink(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    terms := NULL, "within" := NULL, moderate := true, level := 0.95, cov := 'HC3',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        _het_pooling(
            _het_arranged(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb, "window"),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
            terms, "within", moderate, level),
        _het_coefficient_columns(),
        _het_link($$
        posteriors AS (
            SELECT
                g, list(shrunken ORDER BY j ASC) AS held,
                list(shrunken_variance ORDER BY j ASC) AS variances
            FROM weighed GROUP BY g),
        shrunken_fits AS (
            SELECT judged.* EXCLUDE (variances, status), held, posteriors.variances, borrowing.status
            FROM judged JOIN posteriors USING (g) JOIN borrowing USING (g)),
        refitted AS (FROM _het_holding('shrunken_fits', {constant})),
        result AS (FROM _het_coefficient_table('refitted', {names}, {label}, {level}, 'normal'))
        $$));
COMMENT ON MACRO TABLE het_shrink IS
    'Each group''s coefficients, after they have borrowed from the others. One row per group and term.';

CREATE OR REPLACE MACRO het_rank(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    term := NULL, "within" := NULL, moderate := true, level := 0.95, cov := 'HC3',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_run(
        source,
        _het_pooling(
            _het_arranged(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb, "window"),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
            term, "within", moderate, level),
        'rank estimate std_error shrunken conf_low conf_high shrinkage statistic p_value p_adjusted '
            || 'n_obs status',
        _het_link($$
        contenders AS (
            SELECT
                key, family AS _het_family, n AS n_obs, b AS estimate, shrunken, shrinkage,
                CASE WHEN b IS NOT NULL THEN sqrt(v) END AS std_error,
                het_normal_isf((1 - {level}::DOUBLE) / 2) * sqrt(shrunken_variance) AS margin,
                departure AS statistic, moderated_df AS df,
                _het_worst(borrowing.status, CASE WHEN term IS NULL THEN 'no_variation' END) AS status
            FROM (SELECT * EXCLUDE (df) FROM weighed)
            JOIN (SELECT g, key, family, n FROM judged) USING (g)
            JOIN borrowing USING (g)
            WHERE j = (
                SELECT _het_unless(named[1], CASE WHEN len(named) > 1
                    THEN 'het_rank takes one coefficient; choose among '
                        || _het_join(list_select(every_name, named), ', ') END)
                FROM (
                    SELECT *, list_filter(chosen, lambda j: every_name[j] IS NOT NULL) AS named
                    FROM asked))),
        tested AS (SELECT *, p_value AS _het_p FROM _het_with_t_tails('contenders')),
        result AS (
            SELECT
                *, shrunken - margin AS conf_low, shrunken + margin AS conf_high,
                _het_adjusted AS p_adjusted,
                row_number() OVER (PARTITION BY _het_family ORDER BY
                    shrunken DESC NULLS LAST, estimate DESC NULLS LAST, key ASC NULLS LAST) AS standing,
                CASE WHEN shrunken IS NOT NULL THEN standing END AS rank,
                (_het_family, standing) AS place
            FROM _het_with_adjusted('tested', 'bh'))
        $$,
        complaint := CASE WHEN len(_het_names(term)) <> 1
            THEN 'het_rank takes the name of one term, as in term := ''price''' END));
COMMENT ON MACRO TABLE het_rank IS
    'The groups, from the highest shrunken estimate of a term to the lowest. One row per group.';
