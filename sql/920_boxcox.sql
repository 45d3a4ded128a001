-- The Box-Cox power and its likelihood-ratio interval.
--
-- y is transformed as ((y / G)^power - 1) / power, with G its geometric mean. That differs from
-- (y^power - 1) / power by a constant, which only a model with no intercept needs back, and by a
-- factor that cancels the Jacobian. So the likelihood depends on the power by the SSE alone.

-- The integral of s^j exp(t s) for s from 0 to 1, where j is 0, 1 or 2.
CREATE OR REPLACE MACRO _het_exp_moment(t, j) AS
    CASE
        WHEN abs(t) < 0.05 THEN 1e0 / (j + 1) + t * (1e0 / (j + 2) + t / 2 * (1e0 / (j + 3)
            + t / 3 * (1e0 / (j + 4) + t / 4 * (1e0 / (j + 5) + t / 5 * (1e0 / (j + 6)
            + t / 6 * (1e0 / (j + 7) + t / 7 / (j + 8)))))))
        WHEN j = 0 THEN (exp(t) - 1) / t
        WHEN j = 1 THEN (exp(t) * (t - 1) + 1) / (t * t)
        ELSE (exp(t) * (t * t - 2 * t + 2) - 2) / (t * t * t)
    END;

-- The j-th derivative by the power of (exp(power * logarithm) - 1) / power.
CREATE OR REPLACE MACRO _het_powered(logarithm, power, j) AS
    logarithm * CASE j WHEN 0 THEN 1 WHEN 1 THEN logarithm ELSE logarithm * logarithm END
    * _het_exp_moment(power * logarithm, j);

-- ln(y / mean), also where y is very near its mean.
CREATE OR REPLACE MACRO _het_log_ratio(y, rest, mean) AS
    CASE WHEN y > mean / 2 THEN _het_log1p((y - mean + rest) / _het_divisor(mean))
        ELSE _het_ln(y / _het_divisor(mean)) END;

-- For each sound group, what its transform needs:
--     positive      whether every y is
--     mean, drift   ln(y / G) is ln(y / mean) - drift
--     anchor        ln(1 / G) if the model has no intercept, and else 0
--     reach         the largest of those logarithms, which says how fast the likelihood can change
CREATE OR REPLACE MACRO _het_power_profiles(rows_in, fits, intercept) AS TABLE
    WITH _het_means AS (
        SELECT g, census, census.magnitude / n AS mean FROM query_table(fits) WHERE sound),
    _het_logs AS (
        SELECT
            g,
            _het_census(witness) AS census,
            min(y) > 0 AS positive,
            avg(logarithm) AS drift,
            greatest(max(logarithm) - drift, drift - min(logarithm)) AS extent,
            sum(_het_ln(w)) AS log_weight
        FROM (SELECT *, _het_log_ratio(y, y_rest, mean) AS logarithm
            FROM _het_attach(rows_in, '_het_means', 'mean'))
        GROUP BY g)
    SELECT
        g, positive, mean, drift, log_weight,
        later.census.n AS n,
        _het_ln(mean) + drift AS log_scale,
        CASE WHEN intercept THEN 0 ELSE -log_scale END AS anchor,
        greatest(extent, abs(anchor)) AS reach
    FROM _het_means AS earlier
    JOIN _het_logs AS later USING (g)
    WHERE _het_same_rows(earlier.census, later.census);

-- Each scored row once for each of its group's `probes`, a profile with a `probe` number and a
-- `power`. v1 is the weighted transform, and v2 and v3 its derivatives.
CREATE OR REPLACE MACRO _het_powered_rows(rows_in, probes, derivatives, also := '') AS TABLE
    FROM query(_het_fill($$
        SELECT *, {m: sqrt(abs(w)) * (_het_powered(logarithm, power, # - 1) - anchored#) AS v#,}
        FROM (
            SELECT *, _het_log_ratio(y, y_rest, mean) - drift AS logarithm
            FROM _het_attach('{rows}', '{probes}', '
                probe, power, mean, drift,
                {m: _het_powered(anchor, power, # - 1) AS anchored#,}
                {also}'))
        $$,
        MAP {'rows': rows_in, 'probes': probes, 'm': _het_count(derivatives + 1), 'also': also}));

-- The probes with the `sse` of their transform, which is 0 for an exact fit, and with `derivatives`
-- also half of its `slope` and half of its `curvature`. The first pass regresses on q and the
-- second sums the residuals, so that an R^2 near 1 loses nothing.
CREATE OR REPLACE MACRO _het_power_sums(rows_in, probes, k, derivatives) AS TABLE
    FROM query(_het_fill($$
        WITH power_effects AS MATERIALIZED (
            SELECT probed.*, effects1, effects2, effects3, total
            FROM {probes} AS probed
            JOIN (
                SELECT
                    g, probe,
                    sum(v1 * v1) AS total,
                    [{k: sum(q# * v1),}] AS effects1,
                    [{k: sum(q# * v2),}] AS effects2,  -- if derivatives
                    [{k: sum(q# * v3),}] AS effects3  -- if derivatives
                    NULL AS effects2, NULL AS effects3  -- unless derivatives
                FROM _het_powered_rows('{rows}', '{probes}', 2 * {derivatives})
                GROUP BY g, probe
            ) USING (g, probe)),
        power_residuals AS NOT MATERIALIZED (
            SELECT
                g, probe, {k: q#,}
                v1 {k: - q# * first#} AS r1,
                v2 {k: - q# * second#} AS r2, v3 {k: - q# * third#} AS r3  -- if derivatives
                0 AS r2, 0 AS r3  -- unless derivatives
            FROM _het_powered_rows('{rows}', 'power_effects', 2 * {derivatives}, '
                {k: effects2[#] AS second#, effects3[#] AS third#,}  -- if derivatives
                {k: effects1[#] AS first#,}'))
        SELECT
            * EXCLUDE (effects1, effects2, effects3, total, squares),
            CASE WHEN squares <= 1e-26 * total THEN 0 * total ELSE squares END AS sse
        FROM power_effects
        JOIN (
            SELECT
                g, probe,
                sum(r1 * r1) {k: - pow(sum(q# * r1), 2)} AS squares,
                sum(r1 * r2) AS slope,
                sum(r2 * r2 + r1 * r3) AS curvature
            FROM power_residuals
            GROUP BY g, probe
        ) USING (g, probe)
        $$,
        MAP {'rows': rows_in, 'probes': probes, 'k': _het_count(k),
            'derivatives': _het_count(derivatives)}));

-- The profiles of the positive groups with the most likely `power` of the ladder, on which the
-- mildest wins a tie, and the SSE at the power 1.
CREATE OR REPLACE MACRO _het_ladder(rows_in, profiles, k) AS TABLE
    WITH _het_rungs AS MATERIALIZED (
        SELECT *, unnest(range(7)) AS probe, unnest([1, 0.5, 2, 0, -0.5, -1, -2]::DOUBLE[]) AS power
        FROM query_table(profiles)
        WHERE positive)
    SELECT * EXCLUDE (sse, slope, curvature),
        max(sse) FILTER (power = 1) OVER (PARTITION BY g) AS untransformed
    FROM _het_power_sums(rows_in, '_het_rungs', k, false)
    QUALIFY row_number() OVER (PARTITION BY g ORDER BY sse ASC, probe ASC) = 1;

-- Newton's method on the power, with a limit on the step, and bisection when it would leave the
-- interval (low, high) that is known to hold the root. The probe 0 seeks the least SSE. The probes
-- -1 and 1 seek, on that side of it, where the SSE is `goal`. It gives the probes that succeeded,
-- with the SSE and the curvature there.
CREATE OR REPLACE MACRO _het_power_search(rows_in, starts, k) AS TABLE
    FROM query(_het_fill($$
        WITH RECURSIVE search AS (
            SELECT *, 0e0 AS reached, 0e0 AS bend, 0 AS pass, false AS found FROM {starts}
            UNION ALL (
                WITH searching AS NOT MATERIALIZED (FROM search WHERE NOT found AND pass < 80),
                search_rows AS NOT MATERIALIZED (FROM _het_reread('{rows}', 'searching')),
                measured AS (
                    SELECT
                        *,
                        CASE WHEN probe = 0 THEN slope
                            ELSE probe * _het_ln(sse / _het_divisor(goal)) END AS value,
                        CASE WHEN probe = 0 THEN curvature ELSE probe * 2 * slope / sse END AS rate
                    FROM _het_power_sums('search_rows', 'searching', {k}, true)
                    WHERE isfinite(sse + slope + curvature) AND (probe = 0 OR sse > 0)),
                bracketed AS (
                    SELECT
                        * REPLACE (
                            CASE WHEN value < 0 THEN power ELSE low END AS low,
                            CASE WHEN value > 0 THEN power ELSE high END AS high),
                        CASE
                            WHEN sse = 0 THEN 0
                            WHEN abs(value) < rate * 4 / _het_divisor(reach) THEN -value / rate
                            ELSE -sign(value) * 4 / _het_divisor(reach)
                        END AS step
                    FROM measured),
                judged AS (
                    SELECT
                        *,
                        step * step * abs(curvature) <= 1e-18 * sse
                            OR least(abs(step), high - low) <= 1e-14 * (
                                abs(power) + 1 / _het_divisor(reach)) AS near
                    FROM bracketed)
                SELECT * EXCLUDE (sse, slope, curvature, value, rate, step, near) REPLACE (
                    CASE
                        WHEN power + step BETWEEN low AND high THEN power + step
                        ELSE (low + high) / 2
                    END AS power,
                    sse AS reached,
                    curvature AS bend,
                    pass + 1 AS pass,
                    near AS found)
                FROM judged))
        SELECT * EXCLUDE (pass, found) FROM search WHERE found
        $$,
        MAP {'rows': rows_in, 'starts': starts, 'k': _het_count(k)}));

CREATE OR REPLACE MACRO het_boxcox(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, level := 0.95,
    frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, NULL), MAP {'level': _het_names(level)}),
        'power conf_low conf_high ladder_power log_likelihood p_value n_obs status',
        _het_link($$
        responses AS NOT MATERIALIZED (SELECT g, witness, w, y, y_rest, {k: q#,} FROM scored),
        profiles AS MATERIALIZED (FROM _het_power_profiles('responses', 'fit', {intercept})),
        ladder AS MATERIALIZED (FROM _het_ladder('responses', 'profiles', {k})),
        descents AS (
            SELECT * REPLACE (0 AS probe), 0e0 AS goal, '-inf'::DOUBLE AS low, 'inf'::DOUBLE AS high
            FROM ladder),
        valleys AS MATERIALIZED (FROM _het_power_search('responses', 'descents', {k})),
        -- Each end of the interval is first guessed from the parabola at the bottom.
        ascents AS (
            SELECT * EXCLUDE (reached, bend, side, rise) REPLACE (
                side AS probe,
                reached * exp(rise) AS goal,
                power + side * least(_het_sqrt(reached * rise / _het_divisor(bend)),
                    4 / _het_divisor(reach)) AS power,
                CASE WHEN side > 0 THEN power ELSE '-inf'::DOUBLE END AS low,
                CASE WHEN side < 0 THEN power ELSE 'inf'::DOUBLE END AS high)
            FROM (
                SELECT
                    *,
                    unnest([-1, 1]) AS side,
                    pow(_het_t_root((1 - {level}::DOUBLE) / 2, _het_infinite_df()), 2) / n AS rise
                FROM valleys
                WHERE reached > 0)),
        intervals AS (
            SELECT g, max(power) FILTER (probe < 0) AS conf_low,
                max(power) FILTER (probe > 0) AS conf_high
            FROM _het_power_search('responses', 'ascents', {k})
            GROUP BY g),
        likelihoods AS (
            SELECT
                key, 1 AS place, valley.power, conf_low, conf_high,
                ladder.power AS ladder_power,
                -fit.n / 2 * (_het_ln(2 * pi() * reached / _het_divisor(fit.n))
                    + 2 * valley.log_scale + 1)
                    + valley.log_weight / 2 AS log_likelihood,
                CASE WHEN reached > 0
                    THEN greatest(fit.n * _het_ln(valley.untransformed / reached), 0) END AS f,
                1 AS df1,
                _het_infinite_df() AS df2,
                fit.n AS n_obs,
                _het_worst(status, CASE
                    WHEN NOT sound THEN NULL
                    WHEN NOT profiles.positive THEN 'nonpositive_response'
                    WHEN reached = 0 THEN 'perfect_fit'
                    WHEN conf_low + conf_high IS NULL THEN 'not_converged'
                END) AS status
            FROM fit
            LEFT JOIN profiles USING (g)
            LEFT JOIN ladder USING (g)
            LEFT JOIN valleys AS valley USING (g)
            LEFT JOIN intervals USING (g)),
        result AS (SELECT *, above AS p_value FROM _het_with_tails('likelihoods'))
        $$,
        complaint := _het_uncountable(_het_names(frequency), 'het_boxcox')));
COMMENT ON MACRO TABLE het_boxcox IS
    'The most likely Box-Cox power of the response, with its interval. One row per group.';
