-- Maximum likelihood where the error's standard deviation is proportional to the mean.

-- The likelihood of sigma^2 = sigma2 * mean^2, where the coefficients also shape the variance. The
-- `trial` is a step from a fit's slopes, in its orthonormal coordinates. With r = (y - mean) / mean
-- and a = x / mean, sigma2 is the mean of w r^2, the score is the sum of a (w r (1 + r) / sigma2 -
-- 1), and the information left for the coefficients is the sum of aa' w / sigma2 + 2 (a - a_mean)(a
-- - a_mean)'.
CREATE OR REPLACE MACRO _het_mean_likelihood(rows_in, current, k) AS TABLE
    FROM query(_het_fill($$
        WITH mean_trials AS (
            SELECT g, origin, basis, _het_add(slopes, _het_mix(trial, basis), 1) AS slopes
            FROM {current}),
        mean_again AS NOT MATERIALIZED (FROM _het_reread('{rows}', '{current}')),
        mean_rows AS NOT MATERIALIZED (
            SELECT g, w, fitted, {k: p# / _het_divisor(fitted) AS u#,}
                residual / _het_divisor(fitted) AS r
            FROM _het_project('mean_again', 'mean_trials', {k})),
        mean_weighted AS NOT MATERIALIZED (
            SELECT g, {k: sqrt(abs(w)) * u# AS u#,} FROM mean_rows),
        mean_sums AS (
            SELECT
                g, rank, sigma2, a_mean,
                -n / 2 * _het_ln(sigma2) - log_mean AS value,
                _het_add(_het_scale(pull, 1 / _het_divisor(sigma2)), a_mean, -n) AS target,
                list_transform(plain.gram, lambda line, i: _het_add(
                    _het_scale(_het_add(line, a_mean, -n * a_mean[i]), 2), weighted.gram[i],
                    1 / _het_divisor(sigma2))
                ) AS gram
            FROM _het_gram('mean_rows', {k}, '
                avg(w * r * r) AS sigma2,
                sum(_het_ln(abs(fitted))) AS log_mean,
                [{k: avg(u#),}] AS a_mean,
                [{k: sum(u# * w * r * (1 + r)),}] AS pull') AS plain
            JOIN _het_gram('mean_weighted', {k}) AS weighted USING (g)
            JOIN {current} USING (g))
        SELECT *, CASE WHEN regular = rank THEN value END AS log_likelihood
        FROM _het_solve('mean_sums', {k})
        $$,
        MAP {'rows': rows_in, 'current': current, 'k': _het_count(k)}));

-- The start with the most likely slopes, from the fit `weighted` by 1 / fitted^2, whose coordinates
-- keep the information well conditioned.
CREATE OR REPLACE MACRO _het_mean_maximum(rows_in, start, weighted, k, max_iter, tol) AS TABLE
    WITH _het_starts AS (
        SELECT g, n, rank, origin, basis, slopes, _het_axis(k, 1, 0) AS trial
        FROM query_table(weighted)
        WHERE sound)
    SELECT
        begun.* REPLACE (
            coalesce(_het_add(top.slopes, _het_mix(summit, top.basis), 1), begun.slopes) AS slopes),
        coalesce(iterations, 0) AS iterations,
        coalesce(pending, false) AS pending,
        coalesce(stuck, false) AS stuck
    FROM query_table(start) AS begun
    LEFT JOIN _het_climb(
        '_het_starts',
        format('FROM _het_mean_likelihood(''{}'', ''climbing'', {})', rows_in, k),
        max_iter,
        tol) AS top USING (g);

-- That estimate is no WLS fit: the fit at its weights only lends its coordinates. This gives it the
-- likelihood's slopes, sse and information, and adds `a_mean`.
CREATE OR REPLACE MACRO _het_mean_fit(rows_in, weighted, sources, k) AS TABLE
    WITH _het_summits AS (
        SELECT g, n, fit.rank, fit.origin, fit.basis, found.slopes, _het_axis(k, 1, 0) AS trial,
            0 AS pass
        FROM query_table(weighted) AS fit
        JOIN query_table(sources) AS found USING (g, n)
        WHERE fit.sound)
    SELECT
        fit.* REPLACE (
            coalesce(top.slopes, fit.slopes) AS slopes,
            coalesce(fit.n * sigma2, sse) AS sse,
            coalesce(
                _het_inverted(combinations, squares), _het_identity(k, 0)) AS inverse_information),
        a_mean
    FROM query_table(weighted) AS fit
    LEFT JOIN _het_summits AS top USING (g)
    LEFT JOIN _het_mean_likelihood(rows_in, '_het_summits', k) AS there USING (g);

-- The scored rows of that fit. A row's influence is the inverse information times its score.
CREATE OR REPLACE MACRO _het_mean_influence(rows_in, fits, k) AS TABLE
    FROM query(_het_fill($$
        WITH influence_fits AS (FROM {fits} WHERE sound)
        SELECT * EXCLUDE (pull, inverse_information, sigma2, {k: a#,})
            REPLACE ({k: _het_dot(inverse_information[#], pull) AS s#,})
        FROM (
            SELECT *, [{k: q# * e / _het_divisor(sigma2)
                + (p# / _het_divisor(fitted) - a#) * (e * e / _het_divisor(sigma2) - 1),}] AS pull
            FROM _het_attach(
                '{rows}', 'influence_fits',
                'inverse_information, sse / n AS sigma2, {k: a_mean[#] AS a#,}'))
        $$,
        MAP {'rows': rows_in, 'fits': fits, 'k': _het_count(k)}));

CREATE OR REPLACE MACRO _het_mean_likelihood_link(options) AS _het_link(
    $$
    first_functions AS (FROM _het_mean_functions('unmoved')),
    first_weighted AS NOT MATERIALIZED (
        FROM _het_weigh('numbered_rows', 'first_functions', {k}, {fit_z}, 'mean')),
    first_fit AS (FROM _het_refit('first_weighted', 'start', 'first_functions', {k})),
    sources AS MATERIALIZED (FROM _het_mean_maximum(
        'numbered_rows', 'begun', 'first_fit', {k}, {fit.max_iter}, {fit.tol})),
    $$ || _het_settled_fit() || $$
    fit AS MATERIALIZED (FROM _het_mean_fit('numbered_rows', 'refitted', 'sources', {k})),
    sound_fit AS NOT MATERIALIZED (FROM fit WHERE sound),
    projected AS NOT MATERIALIZED (FROM _het_score('weighted_rows', 'sound_fit', {k})),
    scored AS NOT MATERIALIZED (FROM _het_mean_influence('projected', 'fit', {k})),
    $$,
    parts := MAP {'equation': $$
        equation AS (
            SELECT
                key, n, status, n - 1 AS df, ['sigma2'] AS equation_terms,
                CASE WHEN sound THEN sse / n END AS sigma2,
                [sigma2] AS estimates,
                [sigma2 * sigma2 * (2 / _het_divisor(n)
                    + 4 * _het_form(a_mean, inverse_information, a_mean))]
                    AS variances
            FROM fit),
        $$},
    complaint := CASE lower(options['cov'][1])
        WHEN 'cr3' THEN 'CR3 needs an estimate that is linear in y; use CR1'
        WHEN 'known' THEN 'cov := ''known'' has no meaning with variance := ''mean'' and '
            || 'method := ''ml'', whose estimate is not linear in y; use method := ''iterated'''
    END);
