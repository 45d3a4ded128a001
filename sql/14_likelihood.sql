-- Feasible GLS by Gaussian maximum likelihood: scoring with step halving.

-- The inverse of a Gram matrix, from _het_factorise. It is 0 where a column was set aside.
CREATE OR REPLACE MACRO _het_inverted(combinations, squares) AS
    list_transform(squares, lambda _ignore, _wanted: _het_mix(
        list_transform(
            combinations, lambda _freed, _nth: _freed[_wanted] * _het_inverse(squares[_nth])),
        combinations));

-- Score from each group's `trial` until the next step is shorter than `tol` standard errors. Every
-- round evaluates one trial, be it a new step or half of a refused one. `evaluation` is a query
-- over the relation `climbing` for log_likelihood, NULL where there is none, and _het_solve of the
-- information and the score. It adds to `starts`:
--     summit, inverse    the parameters, and the inverse of the information there
--     iterations
--     pending            whether the limit was reached
--     stuck              whether no step, however short, was an improvement
CREATE OR REPLACE MACRO _het_climb(starts, evaluation, max_iter, tol) AS TABLE
    FROM query(_het_fill($$
        WITH RECURSIVE climb AS (
            SELECT
                *,
                trial AS summit,
                trial AS step,
                NULL::DOUBLE[][] AS inverse,
                NULL::DOUBLE AS height,
                0e0 AS gain,
                0 AS iterations,
                0 AS halvings,
                0 AS pass,
                false AS pending,
                false AS stuck,
                false AS done
            FROM {starts}
            UNION ALL (
                WITH climbing AS NOT MATERIALIZED (FROM climb WHERE NOT done),
                judged AS (
                    -- Near the top the likelihood is flat to rounding, but the slope still shows
                    -- an overshoot.
                    SELECT climbing.*, there, coalesce(
                        isfinite(there.log_likelihood) AND isfinite(there.quadratic)
                            AND (pass = 0 OR (
                            there.log_likelihood >= height - 1e-10 * n
                            AND _het_dot(step, there.target) >= -0.5 * gain)),
                        false) AS better
                    FROM climbing LEFT JOIN ({evaluation}) AS there USING (g)),
                moved AS (
                    SELECT * EXCLUDE (there, better) REPLACE (
                        CASE WHEN better THEN trial ELSE summit END AS summit,
                        CASE WHEN better THEN there.solution ELSE step END AS step,
                        CASE WHEN better THEN _het_inverted(there.combinations, there.squares)
                            ELSE inverse END AS inverse,
                        CASE WHEN better THEN there.log_likelihood ELSE height END AS height,
                        CASE WHEN better THEN there.quadratic ELSE gain END AS gain,
                        iterations + (better AND pass > 0)::INTEGER AS iterations,
                        CASE WHEN better THEN 0 ELSE halvings + 1 END AS halvings,
                        NOT better AND (pass = 0 OR halvings >= 30) AS stuck)
                    FROM judged)
                SELECT * REPLACE (
                    _het_add(summit, step, pow(0.5, halvings)) AS trial,
                    pass + 1 AS pass,
                    NOT stuck AND gain > pow({tol}, 2) AS pending,
                    stuck OR gain <= pow({tol}, 2) OR iterations >= {max_iter} AS done)
                FROM moved))
        FROM climb WHERE done
        $$,
        MAP {
            'starts': starts,
            'evaluation': evaluation,
            'max_iter': _het_double(max_iter),
            'tol': _het_double(tol)
        }));

-- The likelihood of a variance function of z, whose `trial` is in the orthonormal coordinates of z.
-- For given variances the best coefficients are those of WLS, so the search is over the variance
-- alone. With a = r d ln sigma^2 / d index, a step of scoring regresses e^2 / sigma^2 - 1 on a.
CREATE OR REPLACE MACRO _het_z_likelihood(rows_in, current, k, z, variance) AS TABLE
    FROM query(_het_fill($$
        WITH z_rows AS NOT MATERIALIZED (FROM _het_round_rows('{rows}', '{current}', {k}, {z})),
        z_precisions AS NOT MATERIALIZED (
            SELECT
                *,
                _het_precision('{variance}', eta, least_index) AS precise,
                _het_log_slope('{variance}', eta) / sqrt(2) AS slope
            FROM (
                SELECT *, 0 {p: + r# * theta#} AS eta
                FROM _het_attach('z_rows', '{current}', '{p: trial[#] AS theta#,}'))),
        z_steps AS MATERIALIZED (
            SELECT step.*, z_rank
            FROM _het_weighted_step('z_precisions', {k}) AS step
            JOIN {current} USING (g)
            WHERE feasible AND regular = rank AND step.sse > 0),
        z_scores AS NOT MATERIALIZED (
            SELECT
                g, {p: r# * slope AS u#,}
                precise * pow(e {k: - q# * delta#}, 2) AS square,
                (square - 1) / sqrt(2) AS last
            FROM _het_attach('z_precisions', 'z_steps', '{k: solution[#] AS delta#,}'))
        SELECT
            scored.*,
            CASE WHEN scored.regular = z_rank
                THEN (log_weight - total_square) / 2 END AS log_likelihood
        FROM _het_quick_fit('z_scores', {p}, 'sum(square) AS total_square') AS scored
        JOIN z_steps USING (g)
        $$,
        MAP {
            'rows': rows_in,
            'current': current,
            'k': _het_count(k),
            'z': _het_strings(z),
            'p': _het_count(len(z) + 1),
            'variance': variance
        }));

-- The variance function of z by maximum likelihood, from constant variance. It is a fit in the
-- shape of _het_variance_regression, with iterations, pending and stuck.
CREATE OR REPLACE MACRO _het_z_maximum(rows_in, start, k, z, variance, max_iter, tol) AS TABLE
    WITH _het_frames AS MATERIALIZED (FROM _het_z_frames(rows_in, start, k, z)),
    _het_starts AS (
        SELECT
            begun.*,
            frame.origin AS z_origin,
            frame.basis AS z_basis,
            frame.rank AS z_rank,
            _het_axis(
                len(z) + 1, 1, _het_index(variance, begun.sse / begun.n) * sqrt(begun.n)) AS trial
        FROM query_table(start) AS begun
        JOIN _het_frames AS frame USING (g)
        WHERE frame.solved AND frame.n > frame.rank)
    SELECT
        frame.* REPLACE (
            coalesce(_het_mix(summit, frame.basis), frame.slopes) AS slopes,
            inverse AS inverse_information,
            0e0 AS noise_share,
            top.stuck IS false AS estimated,
            top.stuck IS false AS sound,
            CASE
                WHEN NOT solved THEN status
                WHEN frame.rank <= len(z) THEN 'collinear'
                ELSE 'ok'
            END AS status,
            coalesce(top.iterations, 0) AS iterations),
        coalesce(pending, false) AS pending,
        coalesce(stuck, false) AS stuck
    FROM _het_plain_fit('_het_frames') AS frame
    LEFT JOIN _het_climb(
        '_het_starts',
        format(
            'FROM _het_z_likelihood(''{}'', ''climbing'', {}, {}, ''{}'')',
            rows_in, k, _het_strings(z), variance),
        max_iter,
        tol) AS top USING (g);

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
            SELECT g, w, fitted, {k: p# / fitted AS u#,} residual / fitted AS r
            FROM _het_project('mean_again', 'mean_trials', {k})),
        mean_weighted AS NOT MATERIALIZED (
            SELECT g, {k: sqrt(abs(w)) * u# AS u#,} FROM mean_rows),
        mean_sums AS (
            SELECT
                g, rank, sigma2, a_mean,
                -n / 2 * _het_ln(sigma2) - log_mean AS value,
                _het_add(_het_scale(pull, 1 / sigma2), a_mean, -n) AS target,
                list_transform(plain.gram, lambda line, i: _het_add(
                    _het_scale(_het_add(line, a_mean, -n * a_mean[i]), 2), weighted.gram[i],
                    1 / sigma2)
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
            SELECT *, [{k: q# * e / sigma2 + (p# / fitted - a#) * (e * e / sigma2 - 1),}] AS pull
            FROM _het_attach(
                '{rows}', 'influence_fits',
                'inverse_information, sse / n AS sigma2, {k: a_mean[#] AS a#,}'))
        $$,
        MAP {'rows': rows_in, 'fits': fits, 'k': _het_count(k)}));
