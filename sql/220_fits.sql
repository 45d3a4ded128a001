-- A fit and its rows: what every estimator makes, and every other verb reads.
--
-- A fit has the columns of _het_least_squares, with a number in g, and:
--     key, id               the group's key, and its number again
--     spread                the sum of squares of y, about its mean if there is an intercept
--     noise_share           the part of the error variance that rounding alone would give
--     absorbed, nested      the df of absorbed effects, which are in its rank; those that CR1 spares
--     iterations
--     parameters            counted in AIC besides the coefficients
--     correlation           what whitening needs: rho, or the ratio of the variance components
--     log_determinant       of the correlation that was whitened away
--     inflation             a raw error's variance over a whitened one's
--     inverse_information   after maximum likelihood, in the orthonormal coordinates

-- A regression as a fit with independent errors.
CREATE OR REPLACE MACRO _het_plain_fit(regressions) AS TABLE
    SELECT
        *,
        sse + explained AS spread,
        1e-26 * spread / _het_divisor(sse) AS noise_share,
        0 AS absorbed,
        0 AS nested,
        0 AS iterations,
        0 AS parameters,
        0e0 AS correlation,
        0e0 AS log_determinant,
        1e0 AS inflation,
        NULL::DOUBLE[][] AS inverse_information
    FROM query_table(regressions);

-- Rows with their group's number in place of its key.
CREATE OR REPLACE MACRO _het_numbered(rows_in, keyed_fits) AS TABLE
    SELECT * EXCLUDE (id) REPLACE (id AS g)
    FROM _het_attach(rows_in, keyed_fits, 'id');

-- A weighted value v with the correlation taken out, for each kind of errors.
CREATE OR REPLACE MACRO _het_whiten_none(v, g, series, correlation) AS v;

-- Prais-Winsten: the first row of a series is kept, and scaled.
CREATE OR REPLACE MACRO _het_whiten_ar1(v, g, series, rho) AS coalesce(
    v - rho * lag(v) OVER (PARTITION BY g ORDER BY series ASC),
    v * sqrt(abs(1 - rho * rho)));

-- The T rows of a unit keep the share 1 / sqrt(1 + T ratio) of their mean.
CREATE OR REPLACE MACRO _het_whiten_random_effects(v, g, series, ratio) AS
    v - avg(v) OVER (PARTITION BY g, series)
    + avg(v) OVER (PARTITION BY g, series) / sqrt(
        1 + count(*) OVER (PARTITION BY g, series) * ratio);

-- A template in which whitened(v) stands for v times the root of the weight, whitened.
CREATE OR REPLACE MACRO _het_whitening(template, kind) AS
    regexp_replace(
        template,
        'whitened\(([^()]*)\)',
        '_het_whiten_' || kind || '(sqrt(abs(w)) * (\1), g, series, correlation)',
        'g');

-- The used rows of the groups in `fits`, with the columns of _het_project and:
--     q1 .. qk    the orthonormal regressors
--     e           the residual, weighted and whitened
--     standard    e over the root of its mean square
--     response    y less its origin, weighted and whitened
--     s1 .. sk    the score: the row's share of the error in the orthonormal coefficients
CREATE OR REPLACE MACRO _het_score(rows_in, fits, k, kind := 'none', also := '', exact := true)
    AS TABLE
    FROM query(_het_whitening(_het_fill($$
        WITH score_used AS NOT MATERIALIZED (FROM {rows} WHERE w IS NOT NULL)
        SELECT * EXCLUDE (id, per_sigma) REPLACE (id AS g), e * per_sigma AS standard,
            {k: q# * e AS s#,}
        FROM (
            SELECT
                * EXCLUDE (correlation),
                {k: whitened(p#) AS q#,}
                whitened(residual) AS e,
                whitened(centred) AS response,
                {also}
            FROM _het_project(
                'score_used', '{fits}', {k}, 'id, correlation, sqrt(n / _het_divisor(abs(sse))) AS per_sigma',
                {exact}))
        $$,
        MAP {
            'rows': rows_in, 'fits': fits, 'k': _het_count(k), 'also': also,
            'exact': _het_count(exact)
        }), kind));

-- The used rows less their origin, as v1 .. vk and vy. A term that was dropped is 0.
CREATE OR REPLACE MACRO _het_deviations(rows_in, fits, k) AS TABLE
    FROM query(_het_fill($$
        SELECT
            * EXCLUDE ({k: origin#, kept#,} origin_y),
            {k: (x# - origin# + x#_rest) * kept# AS v#,}
            y - origin_y + y_rest AS vy
        FROM _het_attach('{rows}', '{fits}', '
            {k: origin[#] AS origin#, sign(basis[#][#]) AS kept#,}
            origin[-1] AS origin_y,
            correlation')
        WHERE witness IS NOT NULL
        $$,
        MAP {'rows': rows_in, 'fits': fits, 'k': _het_count(k)}));

-- The fit after the rows are weighted anew, or whitened. `errors` has what the estimator found for
-- each sound group of `start`: failure, pending, and the columns from iterations to inflation. A
-- group with an exact fit keeps it. Whitening mixes rows, so an offset must go first, while that is
-- exact: the new fit has the origin of the old.
CREATE OR REPLACE MACRO _het_refit(rows_in, start, errors, k, kind := 'none') AS TABLE
    FROM query(_het_whitening(_het_fill($$
        WITH refit_groups AS (
            SELECT g, old.origin, old.basis, found.correlation
            FROM {start} AS old JOIN {errors} AS found USING (g)
            WHERE old.sound AND failure IS NULL),
        refit_rows AS {streamed: NOT} MATERIALIZED (
            SELECT
                g, witness, {k: whitened(v#) AS x#,} whitened(vy) AS y,
                CASE WHEN w < 0 THEN -1e0 ELSE 1e0 END * copies AS w
            FROM _het_deviations('{rows}', 'refit_groups', {k})),
        refit_joined AS (
            SELECT
                old.*,
                new AS refit,
                found,
                CASE
                    WHEN NOT old.sound THEN NULL
                    WHEN found.failure IS NOT NULL THEN found.failure
                    WHEN NOT _het_same_rows(old.census, new.census) OR new.solved THEN NULL
                    WHEN '{kind}' = 'none' THEN 'nonpositive_variance'
                    ELSE new.status
                END AS failure,
                old.sound AND new.solved IS true AS refitted
            FROM {start} AS old
            LEFT JOIN {errors} AS found USING (g)
            LEFT JOIN _het_least_squares('refit_rows', {k}, false, counts := 'weights') AS new USING (g))
        SELECT * EXCLUDE (refit, found, failure, refitted) REPLACE (
            CASE
                WHEN refitted THEN _het_worst(
                    _het_solved_status(refit.sse, refit.rank, width),
                    CASE WHEN found.pending THEN 'not_converged' END)
                ELSE coalesce(failure, status)
            END AS status,
            estimated AND failure IS NULL AS estimated,
            refitted AND refit.sse > 0 AS sound,
            CASE WHEN refitted THEN refit.rank ELSE rank END AS rank,
            CASE WHEN refitted THEN refit.basis ELSE basis END AS basis,
            CASE WHEN refitted THEN refit.slopes ELSE slopes END AS slopes,
            CASE WHEN refitted THEN refit.sse ELSE sse END AS sse,
            CASE WHEN sound THEN coalesce(found.iterations, 0) ELSE 0 END AS iterations,
            found.parameters AS parameters,
            CASE WHEN refitted THEN found.correlation ELSE 0 END AS correlation,
            found.log_determinant AS log_determinant,
            found.inflation AS inflation)
        FROM refit_joined
        $$,
        MAP {
            'rows': rows_in,
            'start': start,
            'errors': errors,
            'k': _het_count(k),
            'kind': kind,
            'streamed': _het_count(kind = 'none')
        }), kind));

-- The text that names a constant and the columns z as x1 .. xp, each with its remainder.
CREATE OR REPLACE MACRO _het_as_regressors(z) AS
    '1e0 AS x1, 0e0 AS x1_rest, 0e0 AS y_rest, ' || _het_join(
        list_transform(z, lambda _zed, _nth:
            format('{0} AS x{1}, {0}_rest AS x{1}_rest, ', _zed, _nth + 1)),
        '');

-- The text that names the columns z as z1 .. zm, each with its remainder.
CREATE OR REPLACE MACRO _het_as_z(z) AS
    _het_join(
        list_transform(z, lambda _zed, _nth:
            format('{0} AS z{1}, {0}_rest AS z{1}_rest, ', _zed, _nth)),
        '');

-- The unweighted regression of the expression `response` on a constant and the columns z. A row
-- whose response is NULL is left out. `inputs` names the columns in `grains`, if z does not.
CREATE OR REPLACE MACRO _het_auxiliary(rows_in, z, response, inputs := NULL) AS TABLE
    FROM query(_het_fill($$
        WITH auxiliary_rows AS NOT MATERIALIZED (
            SELECT
                * REPLACE (CASE WHEN y IS NOT NULL THEN witness END AS witness),
                CASE WHEN y IS NOT NULL THEN copies END AS w
            FROM (SELECT g, witness, copies, {regressors} {response} AS y FROM {rows}))
        FROM _het_least_squares('auxiliary_rows', {p}, true, NULL, '{inputs}', 'weights')
        $$,
        MAP {
            'rows': rows_in,
            'regressors': _het_as_regressors(z),
            'response': response,
            'inputs': _het_join(['0'] || coalesce(inputs, z) || ['0'], ', '),
            'p': _het_count(len(z) + 1)
        }));
