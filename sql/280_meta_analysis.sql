-- From many estimates b with variances v to what they share. A `sample` is one term in one family.

CREATE OR REPLACE MACRO _het_reciprocals(h, power) AS
    list_sum(list_transform(range(10), lambda _step: pow(h + _step, -power)));

CREATE OR REPLACE MACRO _het_polynomial(x, coefficients) AS
    list_sum(list_transform(coefficients, lambda _share, _degree: _share * pow(x, _degree - 1)));

-- The digamma function less ln(h), and that function's derivatives: ten steps, and then a series.
CREATE OR REPLACE MACRO _het_digamma_gap(h) AS
    _het_log1p(10 / h) - _het_reciprocals(h, 1) - _het_polynomial(1 / (h + 10), [
        0, 1 / 2e0, 1 / 12e0, 0, -1 / 120e0, 0, 1 / 252e0, 0, -1 / 240e0, 0, 1 / 132e0]);

CREATE OR REPLACE MACRO _het_trigamma(h) AS
    _het_reciprocals(h, 2) + _het_polynomial(1 / (h + 10), [
        0, 1, 1 / 2e0, 1 / 6e0, 0, -1 / 30e0, 0, 1 / 42e0, 0, -1 / 30e0, 0, 5 / 66e0]);

CREATE OR REPLACE MACRO _het_tetragamma(h) AS
    -2 * _het_reciprocals(h, 3) - _het_polynomial(1 / (h + 10), [
        0, 0, 1, 1, 1 / 2e0, 0, -1 / 6e0, 0, 1 / 6e0]);

-- Newton's method on the reciprocal, which is convex and nearly straight.
CREATE OR REPLACE MACRO _het_inverse_trigamma(target) AS
    list_reduce(
        range(15)::DOUBLE[],
        lambda _root, _round: list_transform([_het_trigamma(_root)], lambda _value:
            _root + _value * (1 - _value / target) / _het_tetragamma(_root))[1],
        0.5 + 1 / target);

-- Each sample's `prior_df` and `prior`, which give the logarithms of its `floored` scales their mean and
-- their variance.
CREATE OR REPLACE MACRO _het_priors(scales) AS TABLE
    WITH _het_moments AS (
        SELECT
            sample, avg(floored) AS plain, avg(ln(floored) - bias) AS mean,
            var_samp(ln(floored) - bias) - avg(noise) AS excess
        FROM query_table(scales)
        JOIN (
            SELECT df, _het_digamma_gap(half) AS bias, _het_trigamma(half) AS noise
            FROM (SELECT DISTINCT df, df / 2 AS half FROM query_table(scales) WHERE drawn)) USING (df)
        WHERE drawn AND ratio >= 1e-12
        GROUP BY sample
        HAVING count(*) > 1)
    SELECT
        sample,
        CASE WHEN excess > 0 THEN 2 * half ELSE 'infinity'::DOUBLE END AS prior_df,
        CASE WHEN excess > 0 THEN exp(mean + _het_digamma_gap(half)) ELSE plain END AS prior
    FROM (
        SELECT *, _het_inverse_trigamma(target) AS half
        FROM (SELECT *, CASE WHEN excess > 0 THEN excess ELSE 1 END AS target FROM _het_moments));

-- Whether a scale of `ratio` times the median is wild, by the logarithm of F's likelihood ratio. One
-- outlier hardly lowers the prior's df d0 among many alike groups, and would pass for a precise estimate.
CREATE OR REPLACE MACRO _het_is_implausible(ratio, df, d0) AS
    CASE WHEN ratio > 100 THEN (df + d0) * ln(1 + df * (ratio - 1) / (df + d0)) - df * ln(ratio) > 50
        ELSE false END;

-- The estimates with v and df moderated, as by limma's squeezeVar, with v / u as their scale. One
-- that is known, or wildly large, stays as it is. A wildly small one has no say in the prior.
CREATE OR REPLACE MACRO _het_moderated(estimates) AS TABLE
    WITH _het_scaled AS MATERIALIZED (
        SELECT
            own.*, v / u AS scale, scale / _het_divisor(lower) AS ratio,
            isfinite(df) AND ratio <= 1e6 AS drawn,
            greatest(scale, 1e-5 * least(middle, 1e6 * lower)) AS floored
        FROM query_table(estimates) AS own
        JOIN (
            SELECT sample, quantile_disc(v / u, 0.5) AS lower, median(v / u) AS middle
            FROM query_table(estimates) GROUP BY sample) USING (sample)),
    _het_first_priors AS MATERIALIZED (FROM _het_priors('_het_scaled')),
    _het_judged AS MATERIALIZED (
        SELECT own.* REPLACE (CASE WHEN drawn
            THEN NOT _het_is_implausible(ratio, df, least(coalesce(prior_df, 0), 1e6)) END AS drawn)
        FROM _het_scaled AS own LEFT JOIN _het_first_priors USING (sample)),
    _het_last_priors AS MATERIALIZED (FROM _het_priors('_het_judged'))
    SELECT * EXCLUDE (scale, ratio, drawn, floored, prior_df, prior) REPLACE (
        CASE WHEN drawn AND prior_df > 0
            THEN u * (df / (df + prior_df) * scale + (1 - df / (df + prior_df)) * prior)
            ELSE v END AS v,
        CASE WHEN drawn AND prior_df > 0 THEN df + prior_df ELSE df END AS df)
    FROM _het_judged LEFT JOIN _het_last_priors USING (sample);

-- The restricted likelihood of d ~ N(mu, excess + r), at each sample's `excess` in `trials`:
--     deviance
--     rises    whether it does so there
--     step     of Newton's method for tr P / d'PPd = 1, which is nearly linear
CREATE OR REPLACE MACRO _het_restricted(estimates, trials) AS TABLE
    SELECT
        sample, excess,
        w1d2 - m * w1d1 + logs + ln(w1) AS deviance,
        w2d2 - m * (2 * w2d1 - m * w2) AS quadratic,
        w1 - w2 / w1 AS trace,
        quadratic > trace AS rises,
        (quadratic - trace) / _het_divisor(
            2 * trace * (w3d2 - m * (2 * w3d1 - m * w3) - pow(w2d1 - m * w2, 2) / w1)
                / _het_divisor(quadratic)
            - (w2 - 2 * w3 / w1 + pow(w2 / w1, 2))) AS step
    FROM (
        SELECT
            sample, excess, -sum(ln(w)) AS logs, sum(w * d) / sum(w) AS m,
            sum(w) AS w1, sum(w * d) AS w1d1, sum(w * d * d) AS w1d2,
            sum(w * w) AS w2, sum(w * w * d) AS w2d1, sum(w * d * w * d) AS w2d2,
            sum(w * w * w) AS w3, sum(w * w * w * d) AS w3d1, sum(w * d * w * d * w) AS w3d2
        FROM (
            SELECT sample, excess, d, 1 / (least(greatest(r, 1e-8), 1e300) + excess) AS w
            FROM query_table(estimates) JOIN query_table(trials) USING (sample))
        GROUP BY sample, excess);

-- Each sample's REML `excess`. There can be several peaks, so a grid finds the highest first.
CREATE OR REPLACE MACRO _het_reml(estimates) AS TABLE
    WITH RECURSIVE _het_grids AS MATERIALIZED (
        SELECT sample, [0e0, 0e0] || list_transform(range(16), lambda i:
            0.01 * pow(100 * reach, i / 15e0)) || [2 * reach] AS grid
        FROM (
            SELECT sample, least(greatest(pow(max(d) - min(d), 2), 1), 1e300) AS reach
            FROM query_table(estimates) GROUP BY sample)),
    _het_tried AS (SELECT sample, unnest(grid[2:-2]) AS excess FROM _het_grids),
    _het_search AS (
        SELECT
            sample, grid[list_position(grid[2:], excess)] AS low, excess,
            grid[list_position(grid[2:], excess) + 2] AS high, true AS going, 0 AS round
        FROM _het_grids
        JOIN (
            SELECT sample, arg_min(excess, (deviance, excess)) AS excess
            FROM _het_restricted(estimates, '_het_tried') GROUP BY sample) USING (sample)
        UNION ALL (
            WITH _het_going AS NOT MATERIALIZED (FROM _het_search WHERE going)
            SELECT
                sample, floor_at, next, ceiling_at,
                abs(next - excess) > 1e-10 * next + 1e-15 AND round < 100, round + 1
            FROM (
                SELECT
                    *,
                    CASE WHEN rises THEN excess ELSE low END AS floor_at,
                    CASE WHEN rises THEN high ELSE excess END AS ceiling_at,
                    CASE
                        WHEN excess + step BETWEEN floor_at AND ceiling_at THEN excess + step
                        WHEN floor_at > 0 THEN sqrt(floor_at) * sqrt(ceiling_at)
                        ELSE ceiling_at / 2
                    END AS next
                FROM _het_going JOIN _het_restricted(estimates, '_het_going') USING (sample, excess))))
    SELECT sample, excess FROM _het_search WHERE NOT going;

-- For each sample: mean, its variance, tau_squared, i_squared and q. In units of the second smallest
-- variance, no one estimate can make a sum overflow.
CREATE OR REPLACE MACRO _het_meta_analysis(estimates) AS TABLE
    WITH _het_relative AS MATERIALIZED (
        SELECT sample, b, unit, greatest(v / unit, 1e-150) AS r
        FROM query_table(estimates)
        JOIN (SELECT sample, min(v, 2)[2] AS unit FROM query_table(estimates) GROUP BY sample)
            USING (sample)),
    _het_standard AS MATERIALIZED (
        SELECT
            *, (b - centre) / sqrt(unit) AS d,
            -- Over all pairs of weights, as a difference of sums would cancel.
            coalesce(sum(1 / r) OVER (PARTITION BY sample ORDER BY r DESC
                ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING), 0) / r AS pairs
        FROM _het_relative
        JOIN (SELECT sample, sum(b / r) / sum(1 / r) AS centre FROM _het_relative GROUP BY sample)
            USING (sample))
    SELECT
        sample,
        centre + sqrt(unit) * sum(d / (r + excess)) / sum(1 / (r + excess)) AS mean,
        unit / sum(1 / (r + excess)) AS variance,
        unit * excess AS tau_squared,
        excess / (excess + (count(*) - 1) * sum(1 / r) / (2 * sum(pairs))) AS i_squared,
        sum(d * d / r) AS q
    FROM _het_standard JOIN _het_reml('_het_standard') USING (sample)
    GROUP BY sample, centre, unit, excess;
