-- Least squares per group, as accurate as QR. Every fit and every auxiliary regression is this one.
--
-- The Gram matrix of the columns (x1 .. xk, y) is summed and factorised. That squares the condition
-- number, so a group with digits at risk is centred and summed again in the basis just found, until
-- its columns are close to orthogonal. Other groups are read once.

-- What can be said of a group. Of two statuses, the later one here is reported.
CREATE OR REPLACE MACRO _het_statuses() AS '[
    ok, collinear, leverage_one, weak_instruments, sparse, not_converged, no_variation,
    too_few_clusters, nonpositive_variance, unusable_lags, duplicate_time, nonpositive_response, thin_tail,
    perfect_fit, not_identified, too_few_rows, separated, pooled, other_base, too_few_groups,
    response_out_of_range, non_finite, fractional_count, negative_weight]'::VARCHAR[];

-- The one to report of two statuses. The second may be NULL.
CREATE OR REPLACE MACRO _het_worst(status, other) AS
    _het_statuses()[greatest(
        list_position(_het_statuses(), status), list_position(_het_statuses(), other))];

-- From `gram`, and `rounding`, the norm below which each column is rounding error, to the
-- `combinations` and `squares` of _het_factorise. Sums this coarse also set aside what they cannot
-- tell from nothing: 3e-6 of a norm is 1e-11 of its square. A group is `settled` if no column lost
-- more than four digits, and none was set aside for that reason alone.
CREATE OR REPLACE MACRO _het_orthogonalise(sums, m) AS TABLE
    WITH _het_blurred AS (
        SELECT *, _het_add(rounding, norms, 3e-6) AS noise
        FROM (SELECT *, _het_norms(gram) AS norms FROM query_table(sums)))
    SELECT
        * EXCLUDE (noise, norms, gram),
        list_bool_and(list_transform(combinations, lambda t, j:
            pow(_het_reach(t, norms), 2) <= CASE
                WHEN squares[j] > 0 THEN 1e4 * squares[j]
                ELSE pow(0.01 / 3e-6 * _het_reach(t, rounding), 2)
            END)) AS settled
    FROM _het_factorise('_het_blurred', m);

-- Stop if the groups' Gram matrices have over 200 million cells, as in Polars.
CREATE OR REPLACE MACRO _het_within_limit(n_groups, m) AS
    CASE WHEN n_groups * m * m <= 2e8 THEN true ELSE error(format(
        'het: {} groups with {} by {} sums each are over the limit of 200 million cells. Run on '
            || 'part of the groups at a time, or use fewer terms',
        n_groups, m, m)) END;

-- The rounding that comes from storing a column of this `norm`. Its `grain` is its relative
-- resolution, or -1 if it is exact: centring then leaves only the rounding of a fraction.
CREATE OR REPLACE MACRO _het_stored_noise(grain, norm, unit_norm, centred) AS
    CASE
        WHEN grain >= 0 THEN (2e-15 + grain) * norm
        WHEN centred THEN 2e-15 * least(norm, unit_norm)
        ELSE 2e-12 * norm
    END;

-- The first pass: the raw sums, the weighted means, and the faults that rule a fit out. A column's
-- rounding comes from arithmetic on its deviations, and from storing its size. Squares that
-- underflow show in the column's other products.
CREATE OR REPLACE MACRO _het_first_sums(rows_in, k, intercept, sizes, inputs, counting) AS TABLE
    FROM query(_het_fill($$
        WITH first_rows AS NOT MATERIALIZED (
            SELECT
                g, w, witness, CASE WHEN w IS NOT NULL THEN abs(y) END AS magnitude,
                copies,  -- if counting
                {k: coalesce(root * x#, 0) AS u#,} coalesce(root * y, 0) AS u{m}
            FROM (SELECT *, sqrt(abs(w)) AS root FROM {rows})
            -- Wide sums are refused before they are made.
            WHERE (SELECT _het_within_limit(count(DISTINCT g), {m}) FROM {rows})  -- if wide
        ),
        first_totals AS (
            SELECT *, _het_diagonal(gram) AS lengths,
                _het_scale(gram[1], {intercept} / _het_divisor(gram[1][1])) AS means
            FROM _het_gram('first_rows', {m}, '
                count(*) AS n_rows, false AS fractional,  -- unless counting
                sum(CASE WHEN copies BETWEEN 0 AND 1e300 THEN floor(copies) ELSE 1 END)  -- if counting
                    AS n_rows, bool_or(w <> floor(w)) AS fractional,  -- if counting
                min(w) AS least_weight,
                struct_pack(
                    n := count(witness), size := sum(abs(witness)),
                    magnitude := sum(magnitude), weight := sum(w)) AS census')),
        first_judged AS (
            SELECT
                *,
                CASE
                    WHEN least_weight < 0 THEN 'negative_weight'
                    WHEN fractional THEN 'fractional_count'
                    WHEN NOT isfinite(list_max(lengths)) THEN 'non_finite'
                    WHEN list_min(lengths) < 1e-280 AND (
                        (lengths[-1] < 1e-280 AND census.magnitude > 0)
                        OR list_bool_or(list_transform(gram, lambda line, j:
                            line[j] < 1e-280 AND list_min(line) <> list_max(line))))
                        THEN 'non_finite'
                    WHEN census.n = 0 THEN 'too_few_rows'
                END AS fault
            FROM first_totals)
        SELECT
            g, n_rows, census, fault, gram,
            list_transform(means, lambda mean, j:
                CASE WHEN j > 1 AND isfinite(mean) THEN mean ELSE 0 END) AS means,
            list_transform(lengths, lambda length, j:
                1e-12 * sqrt(abs(length - coalesce(_het_finite(means[j] * gram[1][j]), 0)))
                + _het_stored_noise(grain[j], sqrt(length), sqrt(lengths[1]), {intercept} = 1)
                + 2e-15 * coalesce(sizes[j], 0)  -- if sized
            ) AS rounding
        FROM first_judged
        LEFT JOIN (SELECT g AS sized, sizes FROM {sizes}) ON g IS NOT DISTINCT FROM sized  -- if sized
        CROSS JOIN (SELECT [{inputs}]::DOUBLE[] AS grain FROM grains)  -- if typed
        CROSS JOIN (SELECT [{m: 0e0,}] AS grain)  -- unless typed
        $$,
        MAP {
            'rows': rows_in,
            'k': _het_count(k),
            'm': _het_count(k + 1),
            'intercept': _het_count(intercept),
            'wide': _het_count(_het_is_wide(k + 1)),
            'counting': _het_count(counting),
            'sized': _het_count(sizes IS NOT NULL),
            'sizes': sizes,
            'typed': _het_count(inputs IS NOT NULL),
            'inputs': inputs
        }));

-- One more pass for the groups in `unsettled`, in the basis that they have reached. A column that
-- was set aside must have no share in the later ones, and after the first pass centring takes the
-- place of the constant, since a subtraction is exact where the offset is large. A column that was
-- set aside for the noise of shares that have since cancelled is judged again.
CREATE OR REPLACE MACRO _het_refine(rows_in, unsettled, k, intercept, exact) AS TABLE
    FROM query(_het_fill($$
        WITH refine_groups AS NOT MATERIALIZED (
            SELECT
                g, n_rows, census, means, rounding, pass,
                list_transform(combinations, lambda t, i: list_transform(t, lambda share, j:
                    CASE
                        WHEN j < i AND (squares[j] = 0 OR ({intercept} AND j = 1 AND pass = 1))
                            THEN 0
                        ELSE share
                    END)) AS whole
            FROM {unsettled}),
        refine_frames AS (
            SELECT
                g,
                means AS origin,
                list_transform(whole[:{k}], lambda t: t[:{k}]) AS basis,
                _het_scale(whole[{m}], -1) AS slopes
            FROM refine_groups),
        refine_again AS NOT MATERIALIZED (FROM _het_reread('{rows}', '{unsettled}')),
        refine_rows AS NOT MATERIALIZED (
            SELECT g, witness, {k: root * p# AS u#,} root * residual AS u{m}, root * centred AS v
            FROM (SELECT *, sqrt(abs(w)) AS root
                FROM _het_project('refine_again', 'refine_frames', {k}, '', {exact}))),
        refine_sums AS (
            SELECT
                earlier.* RENAME (rounding AS first_rounding),
                list_transform(whole, lambda t: _het_reach(t, earlier.rounding)) AS rounding,
                gram,
                xty
            FROM refine_groups AS earlier
            LEFT JOIN _het_gram('refine_rows', {m},
                '_het_census(witness) AS census, [{m: sum(u# * v),}] AS xty') AS later
                ON earlier.g IS NOT DISTINCT FROM later.g
            WHERE _het_same_rows(earlier.census, later.census)),
        refine_composed AS (
            SELECT *, list_transform(combinations, lambda t: _het_mix(t, whole)) AS composed
            FROM _het_orthogonalise('refine_sums', {m}))
        SELECT
            g, n_rows, census, NULL AS fault, means, first_rounding AS rounding,
            composed AS combinations,
            squares,
            _het_apply(combinations, xty) AS products,
            settled AND list_bool_and(list_transform(squares, lambda s, j: s > 0 OR (
                list_bool_and(list_transform(composed[j:], lambda t, i: i = 1 OR t[j] = 0))
                AND _het_reach(combinations[j], refine_composed.rounding)
                    <= 10 * _het_reach(composed[j], first_rounding)))) AS settled,
            pass + 1 AS pass
        FROM refine_composed
        $$,
        MAP {
            'rows': rows_in,
            'unsettled': unsettled,
            'k': _het_count(k),
            'm': _het_count(k + 1),
            'exact': _het_count(exact),
            'intercept': intercept::BOOLEAN::VARCHAR
        }));

-- The regression of y on x1 .. xk with weights w; x1 is the constant if there is an intercept.
-- w and `witness` are NULL on a row that is not used. `sizes` may name a relation (g, sizes): the
-- norms of the numbers from which each column was computed. If the columns are the source's own,
-- `inputs` selects their grains from the relation `grains`, and the rows have their remainders.
-- `counts` is 'weights' if w is also the number of rows that each stands for, and 'copies' if it is
-- the source's frequency, which is then checked. One row per group:
--     n_rows, n, census, rank
--     width       the number of its terms
--     status
--     solved      whether the sums could be factorised; if not, the columns below mean nothing
--     estimated   whether there are also as many rows as terms, and so coefficients
--     sound       whether the residuals say something about the errors
--     origin      the point the columns are centred on, y last
--     centroid    their weighted means, if there is an intercept
--     basis       sqrt(w) * basis * (x - origin) is orthonormal; a collinear term has a row of 0
--     slopes      the coefficients of the centred columns
--     sse, explained
--     unexplained the sse as measured, also where rounding could account for it and sse is 0
--     relations   for a collinear term, the combination of the centred columns that is 0
--     slack       the norm of each column's rounding
CREATE OR REPLACE MACRO _het_least_squares(
    rows_in, k, intercept, sizes := NULL, inputs := NULL, counts := 'rows'
) AS TABLE
    FROM query(_het_fill($$
        WITH RECURSIVE ls_rows AS NOT MATERIALIZED (
            SELECT
                g, w, witness, {k: x#,} y,
                {k: x#_rest,} y_rest  -- if exact
            FROM {rows}),
        ls_sums AS (
            SELECT *, gram[-1] AS xty
            FROM _het_first_sums('{rows}', {k}, {intercept}, {sizes}, {inputs}, {counting})),
        ls_first AS MATERIALIZED (
            SELECT
                g, n_rows, census, fault, means, rounding, combinations, squares,
                _het_apply(combinations, xty) AS products,
                settled OR fault IS NOT NULL AS settled,
                1 AS pass
            FROM _het_orthogonalise('ls_sums', {m})),
        ls_passes AS (
            FROM ls_first WHERE NOT settled
            UNION ALL (
                WITH ls_unsettled AS NOT MATERIALIZED (
                    FROM ls_passes WHERE NOT settled AND pass < 12)
                FROM _het_refine('ls_rows', 'ls_unsettled', {k}, {intercept}, {exact}))),
        ls_solved AS (
            SELECT
                *,
                census.n::DOUBLE AS n,  -- unless counted
                coalesce(_het_finite(round(abs(census.weight))), census.n) AS n,  -- if counted
                fault IS NULL AND settled AS solved,
                solved AND n >= {k} AS estimated,
                0 {k: + (squares[#] > 0)::INTEGER} AS rank,
                {k: _het_inverse(sqrt(abs(squares[#]))) AS unit#,}
                squares[-1] AS sse
            FROM (FROM ls_first WHERE settled UNION ALL FROM ls_passes WHERE settled OR pass = 12))
        SELECT
            g, n_rows, n, census, rank, {k} AS width, solved, estimated, sse,
            CASE WHEN sse > 0 THEN sse ELSE abs(products[-1]) END AS unexplained,
            combinations AS relations,
            rounding AS slack,
            CASE
                WHEN NOT solved THEN coalesce(fault, 'non_finite')
                WHEN NOT estimated OR n = rank THEN 'too_few_rows'
                WHEN sse = 0 THEN 'perfect_fit'
                WHEN rank < {k} THEN 'collinear'
                ELSE 'ok'
            END AS status,
            estimated AND n > rank AND sse > 0 AS sound,
            _het_scale(means, (pass > 1)::DOUBLE) AS origin,
            CASE WHEN solved THEN means END AS centroid,
            [{k: _het_scale(combinations[#][:-2], unit#),}] AS basis,
            _het_scale(combinations[-1][:{k}], -1) AS slopes,
            list_sum([{k: pow(products[#] * unit#, 2),} 0][1 + {intercept}:])
                AS explained
        FROM ls_solved
        WHERE (SELECT _het_within_limit(count(*), {m}) FROM ls_first)  -- unless wide
        $$,
        MAP {
            'rows': rows_in,
            'k': _het_count(k),
            'm': _het_count(k + 1),
            'intercept': _het_count(intercept),
            'wide': _het_count(_het_is_wide(k + 1)),
            'counted': _het_count(counts <> 'rows'),
            'counting': _het_count(counts = 'copies'),
            'sizes': _het_string(sizes),
            'inputs': _het_string(inputs),
            'exact': _het_count(inputs IS NOT NULL)
        }));

-- The status of a regression that has more rows than its rank.
CREATE OR REPLACE MACRO _het_solved_status(sse, rank, width) AS
    CASE WHEN sse = 0 THEN 'perfect_fit' WHEN rank < width THEN 'collinear' ELSE 'ok' END;

-- Regressions of groups that have only `n_terms` of their columns as terms. The others are 0.
CREATE OR REPLACE MACRO _het_of_terms(regressions) AS TABLE
    SELECT * EXCLUDE (enough) REPLACE (
        n_terms AS width,
        CASE
            WHEN status = 'collinear' AND rank = n_terms THEN 'ok'
            WHEN enough AND n > rank THEN _het_solved_status(sse, rank, n_terms)
            ELSE status
        END AS status,
        estimated OR enough AS estimated,
        sound OR (enough AND n > rank AND sse > 0) AS sound)
    FROM (
        SELECT *, solved AND status = 'too_few_rows' AND n >= greatest(n_terms, 1) AS enough
        FROM query_table(regressions));
