-- The evidence on each group's error variance, and what to do about it.
--
-- The fit and its two remedies are stacked as the groups 3g, 3g + 1 (the ladder's power, if that is
-- not 1) and 3g + 2 (two-step FGLS), so that one Koenker test and one White test serve all three.

-- The regression of ln e^2 on z, as in two-step FGLS but on the scored rows of any fit.
CREATE OR REPLACE MACRO _het_log_variances(rows_in, fits, z) AS TABLE
    WITH _het_sized AS (FROM _het_fgls_start(fits, 'exp', true) WHERE sound),
    _het_zeroed AS NOT MATERIALIZED (FROM _het_attach(rows_in, '_het_sized', 'zero'))
    FROM _het_auxiliary('_het_zeroed', z, '_het_proxy(''exp'', e, zero)');

-- The scored rows of the remedies, as regressions on q. The regressors are kept as z1 .. zm.
CREATE OR REPLACE MACRO _het_remedies(rows_in, powers, equations, k, z) AS TABLE
    FROM query(_het_fill($$
        WITH remedy_base AS NOT MATERIALIZED (
            SELECT g, witness, w, y, y_rest, e, {k: q#,} {linear} FROM {rows}),
        remedy_powers AS (FROM {powers} WHERE power <> 1),
        remedy_equations AS (FROM {equations} WHERE solved AND n > rank)
        SELECT 3 * g + 1 AS g, witness, 1e0 AS w, {k: q# AS x#,} v1 AS y, {m: z#, z#_rest,}
        FROM _het_powered_rows('remedy_base', 'remedy_powers', 0)
        UNION ALL
        SELECT
            3 * g + 2, witness,
            _het_precision('exp', level {m: + gamma# * (z# - centre# + z#_rest)}, NULL),
            {k: q#,} e, {m: z#, z#_rest,}
        FROM _het_attach('remedy_base', 'remedy_equations', '
            origin[-1] + slopes[1] AS level,
            {m: slopes[# + 1] AS gamma#, origin[# + 1] AS centre#,}')
        $$,
        MAP {
            'rows': rows_in,
            'powers': powers,
            'equations': equations,
            'k': _het_count(k),
            'm': _het_count(len(z)),
            'linear': _het_as_z(z)
        }));

-- Koenker's and White's tests of the fits and their remedies. A remedy has `cured` if Koenker's
-- test can be run and neither rejects at alpha / 2.
CREATE OR REPLACE MACRO _het_trials(rows_in, fits, remedies, k, z, alpha, crossed := true) AS TABLE
    FROM query(_het_fill($$
        WITH remedy_regressions AS (FROM _het_least_squares('{remedies}', {k}, false)),
        remedy_fits AS MATERIALIZED (SELECT *, g AS id FROM _het_plain_fit('remedy_regressions')),
        remedy_sound AS (FROM remedy_fits WHERE sound),
        trial_fits AS MATERIALIZED (
            SELECT 3 * g AS g, 3 * g AS key, n, census, sound, status FROM {fits}
            UNION ALL
            SELECT g, g, n, census, sound, status FROM remedy_fits),
        trial_rows AS MATERIALIZED (
            SELECT 3 * g AS g, witness, copies, standard, {linear} FROM {rows}
            UNION ALL
            SELECT g, witness, 1e0, standard, {m: z#, z#_rest,}
                FROM _het_score('{remedies}', 'remedy_sound', {k}, exact := false)),
        trial_linear AS (FROM _het_auxiliary('trial_rows', {z}, 'standard * standard', {inputs})),
        trial_quadratic AS (
            FROM _het_white_squares('trial_rows', 'trial_linear', {z}, {crossed}, {inputs})),
        trial_tests AS (
            SELECT *, true AS koenker FROM _het_score_test('trial_fits', 'trial_linear', 'lm', true)
            UNION ALL
            SELECT *, false FROM _het_score_test('trial_fits', 'trial_quadratic', 'lm', true)),
        trial_ratios AS (
            SELECT *, statistic / _het_divisor(df) AS f, df AS df1, _het_infinite_df() AS df2
                FROM trial_tests)
        SELECT
            g AS trial,
            bool_and(sound) AS refitted,
            max(above) FILTER (koenker) AS koenker_p_value,
            max(above) FILTER (NOT koenker) AS white_p_value,
            max(kurtosis) FILTER (koenker) AS kurtosis,
            _het_worst(min(tests.status), max(tests.status)) AS status,
            coalesce(koenker_p_value >= {alpha} / 2, false)
                AND coalesce(white_p_value >= {alpha} / 2, true)
                AS cured
        FROM _het_with_tails('trial_ratios') AS tests
        JOIN trial_fits USING (g)
        GROUP BY g
        $$,
        MAP {
            'rows': rows_in,
            'fits': fits,
            'remedies': remedies,
            'k': _het_count(k),
            'm': _het_count(len(z)),
            'linear': _het_as_z(z),
            'z': _het_strings(list_transform(z, lambda _zed, _nth: 'z' || _nth)),
            'inputs': _het_strings(z),
            'alpha': _het_double(alpha),
            'crossed': crossed::VARCHAR
        }));

-- The response of a gls or fgls fit is not transformed, as its weights would no longer apply.
CREATE OR REPLACE MACRO het_diagnose(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, alpha := 0.05, fit := NULL,
    frequency := NULL, "cross" := true
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, fit),
            MAP {'alpha': _het_names(alpha), 'cross': _het_names("cross")}),
        'koenker_p_value koenker_p_adjusted white_p_value kurtosis max_leverage max_se_ratio '
            || 'ladder_power variance_r_squared advice n_obs status',
        _het_link($$
        transformable AS (FROM fit WHERE {modelled} = 0),
        profiles AS MATERIALIZED (FROM _het_power_profiles('scored', 'transformable', {intercept})),
        ladder AS MATERIALIZED (FROM _het_ladder('scored', 'profiles', {k})),
        log_variances AS MATERIALIZED (FROM _het_log_variances('scored', 'fit', {z})),
        remedies AS MATERIALIZED (
            FROM _het_remedies('scored', 'ladder', 'log_variances', {k}, {z})),
        trials AS MATERIALIZED (
            FROM _het_trials('scored', 'fit', 'remedies', {k}, {z}, {alpha}, {cross}::BOOLEAN)),
        robust_meat AS (FROM _het_hc_meat('scored', 'sound_fit', {k}, 'HC3')),
        robust_fit AS (FROM _het_covariance('robust_meat', 'fit', {k})),
        robust AS (FROM _het_coefficients('robust_fit', {k})),
        leverages AS (
            SELECT g, least(max(0 {k: + q# * q#}), 1) AS max_leverage FROM scored GROUP BY g),
        evidence AS (
            SELECT
                hc3.key, 1 AS place, hc3.n AS n_obs, hc3.sound, max_leverage,
                own.koenker_p_value, own.white_p_value, own.kurtosis,
                own.koenker_p_value AS _het_p, 0 AS _het_family,
                _het_sqrt(list_max(list_transform(hc3.variances, lambda v, j:
                    v / _het_divisor(_het_form(hc3.directions[j], classical.meat, hc3.directions[j])))))
                        AS max_se_ratio,
                ladder.power AS ladder_power,
                CASE WHEN weighted.refitted THEN logs.explained
                    / _het_divisor(logs.explained + logs.sse) END
                    AS variance_r_squared,
                CASE WHEN transformed.cured THEN 'transform' WHEN weighted.cured
                    THEN 'wls' END AS remedy,
                _het_worst(hc3.status, own.status) AS status
            FROM _het_variances('robust') AS hc3
            LEFT JOIN _het_classical_meat('sound_fit', {k}) AS classical USING (g)
            LEFT JOIN leverages USING (g)
            LEFT JOIN ladder USING (g)
            LEFT JOIN log_variances AS logs USING (g)
            LEFT JOIN trials AS own ON own.trial = 3 * g
            LEFT JOIN trials AS transformed ON transformed.trial = 3 * g + 1
            LEFT JOIN trials AS weighted ON weighted.trial = 3 * g + 2),
        result AS (
            SELECT *, _het_adjusted AS koenker_p_adjusted, CASE WHEN sound THEN coalesce(
                CASE WHEN koenker_p_adjusted < {alpha}::DOUBLE THEN remedy END, 'robust_se') END
                    AS advice
            FROM _het_with_adjusted('evidence', 'bh'))
        $$,
        rules := MAP {'alpha': 'above 0 and below 1'},
        complaint := _het_uncountable(_het_names(frequency), 'het_diagnose')));
COMMENT ON MACRO TABLE het_diagnose IS
    'Evidence of heteroskedasticity, and advice: transform, wls or robust_se. One row per group.';
