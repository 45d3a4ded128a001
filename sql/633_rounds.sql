-- What the iterations of feasible GLS share.

-- The orthonormal coordinates of a constant and z, as a regression of nothing on them.
CREATE OR REPLACE MACRO _het_z_frames(rows_in, start, k, z) AS TABLE
    WITH _het_framed AS (FROM query_table(start) WHERE sound),
    _het_z_rows AS NOT MATERIALIZED (
        FROM _het_project(rows_in, '_het_framed', k) WHERE witness IS NOT NULL)
    FROM _het_auxiliary('_het_z_rows', z, '0e0');

-- The rows of one round of an iteration over `current`, which has the columns of the start, and
-- z_origin and z_basis. They have the weighted q1 .. qk and e, and z as the coordinates r1 .. rp.
CREATE OR REPLACE MACRO _het_round_rows(rows_in, current, k, z) AS TABLE
    FROM query(_het_fill($$
        WITH round_again AS NOT MATERIALIZED (FROM _het_reread('{rows}', '{current}')),
        round_z AS NOT MATERIALIZED (
            SELECT
                g, zero, least_index,
                {k: sqrt(abs(w)) * p# AS q#,}
                sqrt(abs(w)) * residual AS e,
                fitted AS mean,
                {regressors} 0e0 AS y
            FROM _het_project('round_again', '{current}', {k}, 'zero, least_index')),
        round_frames AS (
            SELECT g, z_origin AS origin, z_basis AS basis, z_origin AS slopes FROM {current})
        SELECT g, zero, least_index, {k: q#,} e, mean, {p: p# AS r#,}
        FROM _het_project('round_z', 'round_frames', {p})
        $$,
        MAP {
            'rows': rows_in,
            'current': current,
            'k': _het_count(k),
            'p': _het_count(len(z) + 1),
            'regressors': _het_as_regressors(z)
        }));

-- A regression that is already well conditioned, in one pass: of the column `last` on u1 .. uk. It
-- has the columns of _het_solve, `sse`, and the aggregates in `also`.
CREATE OR REPLACE MACRO _het_quick_fit(rows_in, k, also := '') AS TABLE
    FROM query(_het_fill($$
        WITH quick_sums AS (
            FROM _het_gram('{rows}', {k}, '
                [{k: sum(u# * last),}] AS target, sum(last * last) AS total, {also}'))
        SELECT *, total - quadratic AS sse FROM _het_solve('quick_sums', {k})
        $$,
        MAP {'rows': rows_in, 'k': _het_count(k), 'also': also}));

-- The weighted fit of one round, as a step from the present coefficients. Its rows have q1 .. qk, e
-- and their precision. It is `feasible` if every variance is positive and finite.
CREATE OR REPLACE MACRO _het_weighted_step(rows_in, k) AS TABLE
    FROM query(_het_fill($$
        WITH step_rows AS NOT MATERIALIZED (
            SELECT g, precise, {k: sqrt(abs(precise)) * q# AS u#,} sqrt(abs(precise)) * e AS last
            FROM {rows})
        SELECT g, solution, quadratic, regular, sse, log_weight,
            list_max(squares) / list_min(list_filter(squares, lambda s: s > 0)) AS tilt,
            least_precise > 0 AND isfinite(sse) AS feasible
        FROM _het_quick_fit(
            'step_rows', {k}, 'min(precise) AS least_precise, sum(_het_ln(precise)) AS log_weight')
        $$,
        MAP {'rows': rows_in, 'k': _het_count(k)}));

-- An iterated fit, with no estimates for a group whose weights collapsed onto a few rows: it
-- passes through a row that least squares does not, or had too few residual df not to.
CREATE OR REPLACE MACRO _het_uncollapsed(rows_in, start, functions, fits, k, z, variance) AS TABLE
    FROM query(_het_fill($$
        WITH collapse_rooms AS NOT MATERIALIZED (
            SELECT
                * EXCLUDE ({k: p#,} {wide: p,} centred, fitted, fitted_rest, residual),
                1 - w * (0 {k: + p# * p#}) AS room
            FROM _het_project('{rows}', '{start}', {k})),
        collapse_rows AS NOT MATERIALIZED (
            FROM _het_weigh('collapse_rooms', '{functions}', {k}, {z}, '{variance}')),
        collapse_fits AS (FROM {fits} WHERE sound),
        collapse_lost AS (
            SELECT g, bool_or(room > 1e-10 AND 1 - w * (0 {k: + p# * p#}) < 1e-3 * room) AS lost
            FROM _het_project('collapse_rows', 'collapse_fits', {k})
            GROUP BY g),
        collapse_judged AS (
            SELECT
                fit.*,
                old.sound AND old.n - old.rank <= fit.parameters + 1 AS few,
                CASE
                    WHEN NOT old.sound OR fit.status = 'non_finite' THEN NULL
                    WHEN few THEN 'too_few_rows'
                    WHEN lost OR fit.rank < old.rank
                        OR fit.status IN ('nonpositive_variance', 'perfect_fit')
                        THEN CASE WHEN '{variance}' = 'exp' AND old.n - old.rank <= 30 THEN 'too_few_rows'
                            ELSE 'nonpositive_variance' END
                END AS failure
            FROM {fits} AS fit
            JOIN {start} AS old USING (g)
            LEFT JOIN collapse_lost USING (g))
        SELECT * EXCLUDE (few, failure) REPLACE (
            coalesce(failure, status) AS status,
            estimated AND failure IS NULL AS estimated,
            sound AND failure IS NULL AS sound,
            CASE WHEN few THEN 0 ELSE iterations END AS iterations)
        FROM collapse_judged
        $$,
        MAP {
            'rows': rows_in,
            'start': start,
            'functions': functions,
            'fits': fits,
            'k': _het_count(k),
            'wide': _het_count(_het_is_wide(k)),
            'z': _het_strings(z),
            'variance': variance
        }));

-- The stages from `sources` to `refitted`, which is the weighted fit unless its weights collapsed.
CREATE OR REPLACE MACRO _het_settled_fit() AS _het_weighted_fit() || $$
    refitted AS MATERIALIZED (FROM _het_uncollapsed(
        'numbered_rows', 'start', 'functions', 'weighted_fit', {k}, {fit_z}, {variance})),
    $$;
