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
                len(z) + 1, 1, _het_index(variance, begun.sse
                    / _het_divisor(begun.n)) * sqrt(begun.n)) AS trial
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

CREATE OR REPLACE MACRO _het_likelihood_link(options) AS _het_link(
    $$
    equations AS MATERIALIZED (FROM _het_z_maximum(
        'numbered_rows', 'begun', {k}, {fit_z}, {variance}, {fit.max_iter}, {fit.tol})),
    sources AS (SELECT begun.*, iterations, pending, stuck FROM begun LEFT JOIN equations USING (g)),
    $$ || _het_settled_fit() || $$
    fit AS NOT MATERIALIZED (
        SELECT * REPLACE (_het_identity({k}, 1) AS inverse_information) FROM refitted),
    $$ || _het_weighted_scores());
