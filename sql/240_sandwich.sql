-- From a meat to the variances of the coefficients, of predictions, and to joint tests.
--
-- In the orthonormal coordinates of a fit the bread is the identity. A linear function of the
-- coefficients has a direction d there, and the variance d' meat d. A relation of meats has for each
-- group `meat`, `df` and `census`, and may add:
--     failure     the status of a group that has no meat
--     blind       the q of each row whose variance is unknown
--     max_rank    if the number of clusters limits it
--     gross       the diagonal of the meat if none of its parts were subtracted
--     scale       what turns a known relative variance into a variance

-- Whether a row is fitted exactly, and so shows nothing of its variance.
CREATE OR REPLACE MACRO _het_is_exact(leverage) AS 1 - leverage <= 1e-10;

-- The fits with the `meats` of their sound groups, and:
--     valid       whether the meat can be used
--     rounding    for each orthonormal coordinate, the variance that rounding alone could give
--     status      of the fit and the meat
CREATE OR REPLACE MACRO _het_covariance(meats, fits, k) AS TABLE
    FROM query(_het_fill($$
        WITH cov_meats AS (
            FROM {meats}
            UNION ALL BY NAME
            SELECT NULL::VARCHAR AS failure, NULL::DOUBLE[][] AS blind, NULL::BIGINT AS max_rank,
                NULL::DOUBLE AS scale, NULL::DOUBLE[] AS gross
            WHERE false),
        cov_joined AS (
            SELECT
                fit.*,
                coalesce(meat, _het_identity({k}, 0)) AS meat,
                blind, max_rank, scale, gross,
                df::DOUBLE AS df,
                CASE WHEN sound THEN coalesce(
                    failure, CASE WHEN NOT isfinite(0 {k: + meat[#][#]}) THEN 'non_finite' END)
                END AS cov_failure
            FROM {fits} AS fit
            LEFT JOIN cov_meats USING (g)
            WHERE CASE WHEN sound THEN _het_same_rows(fit.census, cov_meats.census) ELSE true END)
        SELECT
            * EXCLUDE (cov_failure, gross) REPLACE (_het_worst(
                status,
                coalesce(cov_failure, CASE WHEN blind IS NOT NULL THEN 'leverage_one' END))
                    AS status),
            sound AND cov_failure IS NULL AS valid,
            [{k: 1e-12 * coalesce(gross[#], abs(meat[#][#])) + noise_share * sse
                / _het_divisor(n),}] AS rounding
        FROM cov_joined
        $$,
        MAP {'meats': meats, 'fits': fits, 'k': _het_count(k)}));

-- Whether a direction depends on a row of leverage 1.
CREATE OR REPLACE MACRO _het_is_blind(direction, blind) AS
    CASE
        WHEN blind IS NULL THEN false
        ELSE list_sum(list_transform(blind, lambda _exact: pow(_het_dot(_exact, direction), 2)))
            > 1e-12 * _het_dot(direction, direction)
    END;

-- The variance that rounding alone could give along a direction.
CREATE OR REPLACE MACRO _het_variance_noise(direction, rounding) AS
    _het_dot(list_transform(direction, lambda _part: _part * _part), rounding);

-- Adds `variances`, one for each of the `directions`, and NULL where there is none. A variance that
-- is not above its rounding makes the status nonpositive_variance, and one beyond the range of a
-- DOUBLE non_finite.
CREATE OR REPLACE MACRO _het_variances(covaried) AS TABLE
    WITH _het_formed AS (
        SELECT
            *,
            list_transform(directions, lambda d: _het_form(d, meat, d)) AS forms,
            list_transform(directions, lambda d: CASE
                WHEN valid AND list_min(d || [0]) <> list_max(d || [0]) AND NOT _het_is_blind(d, blind)
                    THEN _het_variance_noise(d, rounding)
            END) AS noises
        FROM query_table(covaried))
    SELECT
        * EXCLUDE (forms, noises) REPLACE (CASE
            WHEN list_min(noises) <= 1e-315 OR (valid AND NOT isfinite(list_max(forms)))
                THEN _het_worst(status, 'non_finite')
            WHEN list_bool_or(list_transform(forms, lambda v, j: v <= noises[j]))
                THEN _het_worst(status, 'nonpositive_variance')
            ELSE status
        END AS status),
        list_transform(forms, lambda v, j: 
            CASE WHEN v > noises[j] AND noises[j] > 1e-315 THEN v END) AS variances
    FROM _het_formed;

-- Adds the coefficients in the units of the raw columns: `estimates`, with NULL for a term that
-- was dropped, and their `directions`. Only the intercept depends on the origin.
CREATE OR REPLACE MACRO _het_coefficients(fits, k) AS TABLE
    FROM query(_het_fill($$
        SELECT
            * EXCLUDE (centre),
            [{k: CASE WHEN estimated AND basis[#][#] > 0
                THEN slopes[#] + CASE # WHEN 1 THEN origin[-1] - _het_dot(slopes, centre) ELSE 0 END
            END,}] AS estimates,
            [{k: list_transform(basis, lambda line:
                line[#] - CASE # WHEN 1 THEN _het_dot(line, centre) ELSE 0 END),}] AS directions
        FROM (SELECT *, origin[:-2] AS centre FROM {fits})
        $$,
        MAP {'fits': fits, 'k': _het_count(k)}));

-- The Wald test that `targets` are 0 along m orthonormal `directions`; a direction of zeros is left
-- out. It adds `restrictions`, their number, and `chi2`, and puts in the status why there is none.
CREATE OR REPLACE MACRO _het_joint(covaried, m) AS TABLE
    WITH _het_framed AS (
        SELECT
            *,
            _het_sandwich(directions, meat) AS gram,
            len(list_filter(directions, lambda d: _het_dot(d, d) > 0)) AS restrictions,
            list_transform(directions, lambda d: _het_variance_noise(d, rounding)) AS noises,
            valid AND NOT list_bool_or(
                list_transform(directions, lambda d: _het_is_blind(d, blind)))
                AS wanted
        FROM query_table(covaried)),
    _het_judged AS (
        SELECT
            *,
            regular = restrictions AND list_bool_and(list_transform(noises, lambda noise, j:
                noise * list_sum(list_transform(combinations, lambda t, i:
                    t[j] * t[j] * _het_inverse(squares[i]))) < 1)) AS definite,
            list_bool_or(list_transform(combinations, lambda t:
                _het_form(t, gram, t) < -1e-11 * pow(_het_reach(t, _het_norms(gram)), 2)))
                    AS indefinite
        FROM _het_solve('_het_framed', m)),
    _het_explained AS (
        SELECT
            *,
            CASE
                WHEN NOT wanted OR restrictions = 0 THEN NULL
                WHEN restrictions > max_rank THEN 'too_few_clusters'
                WHEN definite THEN NULL
                WHEN max_rank IS NOT NULL AND NOT indefinite THEN 'too_few_clusters'
                ELSE 'nonpositive_variance'
            END AS obstacle
        FROM _het_judged)
    SELECT
        * REPLACE (_het_worst(status, obstacle) AS status),
        CASE WHEN wanted AND restrictions > 0 AND obstacle IS NULL THEN quadratic END AS chi2
    FROM _het_explained;
