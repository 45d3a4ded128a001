-- Poisson and logit, by Newton's method.
--
-- Where rows can be predicted perfectly, the steps settle on a direction that moves those rows towards
-- their bound, and no other row at all. The group then loses those rows, and starts again.
--
-- A group's `phase` is 'first', a step from an index near each row's own response, which also decides
-- the rank; 'climbing'; 'last', which sums at the maximum; and 'ended'. Its `basis` is orthonormal under
-- the weights of its last pass.

-- The rows of `groups_in` that none of its `separating` directions moves, with p1 .. pk, their `side`,
-- and the `linear` part of their index and of the last `step`. A slight move does not count, as the other
-- terms' last corrections give one to a far-out row.
CREATE OR REPLACE MACRO _het_indexed(rows_in, groups_in, k, link, shifted) AS TABLE
    FROM query(_het_fill($$
        SELECT
            *,
            len(separating) = 0 OR list_max(list_transform(separating, lambda direction:
                side * _het_dot(direction, centred_x))) <= 0.05 AS kept
        FROM (
            SELECT
                * EXCLUDE ({k: step#,}),
                0e0 AS shift,  -- unless shifted
                ('{link}' = 'logit' AND y = 1)::INTEGER - (y = 0)::INTEGER AS side,
                fitted AS linear,
                0 {k: + step# * (x# - centre# + x#_rest)} AS moved,
                [{k: coalesce(x# - centre# + x#_rest, 0),}] AS centred_x
            FROM _het_project('{rows}', '{groups}', {k},
                'phase, typical, separating, {k: step[#] AS step#, origin[#] AS centre#,}'))
        $$,
        MAP {
            'rows': rows_in, 'groups': groups_in, 'k': _het_count(k), 'link': link,
            'shifted': _het_count(shifted)
        }));

-- One pass. It judges the step that led to each group's point, and finds the next.
CREATE OR REPLACE MACRO _het_newton_pass(rows_in, going, k, link, shifted, max_iter, tol) AS TABLE
    FROM query(_het_fill($$
        WITH newton_again AS NOT MATERIALIZED (FROM _het_reread('{rows}', '{going}')),
        newton_local AS NOT MATERIALIZED (
            SELECT
                *,
                CASE
                    WHEN NOT kept THEN 0
                    WHEN phase <> 'first' THEN linear + shift
                    WHEN '{link}' = 'logit' THEN ln((y + 0.5) / (1.5 - y))
                    ELSE ln((y + typical) / 2)
                END AS index,
                kept::INTEGER * w * copies AS prior,
                greatest(_het_mean_slope('{link}', index), 1e-100) AS variance,
                _het_mean_residual('{link}', y, index)
                    + CASE WHEN phase = 'first' THEN variance * (index - shift) ELSE 0 END AS pull,
                _het_loss('{link}', y, index) AS loss
            FROM _het_indexed('newton_again', '{going}', {k}, '{link}', {shifted})),
        newton_rows AS NOT MATERIALIZED (
            SELECT *, {k: sqrt(prior * variance) * p# AS u#,} FROM newton_local),
        newton_sums AS (
            SELECT
                *,
                CASE WHEN phase = 'first'
                    THEN list_resize([]::DOUBLE[], {k}, 1e-6 * list_max(_het_norms(gram)))
                    ELSE _het_scale(_het_norms(gram), 3e-6) END AS noise
            FROM {going} AS state
            JOIN _het_gram('newton_rows', {k}, '
                [{k: sum(prior * pull * p#),}] AS gradient,
                sum(prior * loss) AS loss, sum(prior * (abs(loss) + variance)) AS size,
                sum(prior * pull * (pull / variance)) AS pearson,
                sum(prior * variance * (index * index + 1e-3)) AS extent,
                sum(copies * kept::INTEGER) AS counted,
                _het_census(witness) AS whole_census,
                _het_census(CASE WHEN kept THEN witness END) AS kept_census,
                max(CASE side WHEN 0 THEN abs(moved) ELSE -side * moved END) FILTER (kept) AS wrong,
                max(side * moved) FILTER (kept) AS onward,
                max(CASE side WHEN 0 THEN abs(linear) ELSE -side * linear END) FILTER (kept) AS unclear')
                USING (g)
            WHERE _het_same_rows(state.census, whole_census)),
        newton_solved AS (
            SELECT
                *,
                list_transform(combinations, lambda t: _het_mix(t, basis)) AS turned,
                list_transform(squares, lambda s: _het_inverse(sqrt(s))) AS units,
                list_transform(combinations, lambda t, j: _het_dot(t, gradient) * units[j]) AS shares,
                list_transform(turned, lambda line, j: _het_scale(line, units[j])) AS next_basis,
                _het_mix(shares, next_basis) AS next_step,
                len(list_filter(squares, lambda s: s > 0)) AS found_rank,
                phase <> 'climbing' OR (isfinite(loss) AND loss <= best + 1e-11 * size) AS better,
                phase = 'first' OR (better AND found_rank = rank) AS regular,
                CASE
                    WHEN phase <> 'climbing' THEN NULL
                    WHEN unclear < -1e-3 THEN _het_scale(slopes, 1e3)
                    WHEN wrong <= 1e-8 AND onward >= 0.1 THEN step
                END AS direction,
                regular AND whole AND greatest(wrong, onward) <= least(pow({tol}, 0.25), 0.05) AS done
            FROM _het_factorise('newton_sums', {k}))
        SELECT
            g, census, origin, typical, first_basis,
            CASE
                WHEN direction IS NOT NULL THEN 'first'
                WHEN phase = 'last' OR counted = 0 THEN 'ended'
                WHEN phase = 'climbing' AND (done OR pass >= {max_iter}) THEN 'last'
                ELSE 'climbing'
            END,
            CASE WHEN direction IS NULL THEN pass + 1 ELSE 0 END,
            CASE WHEN direction IS NOT NULL THEN first_basis WHEN regular THEN next_basis ELSE basis END,
            CASE
                WHEN direction IS NOT NULL THEN _het_scale(slopes, 0)
                WHEN better THEN _het_add(slopes, next_step, 1)
                ELSE _het_add(slopes, step, -0.5)
            END,
            CASE WHEN better THEN next_step ELSE _het_scale(step, 0.5) END,
            CASE WHEN direction IS NULL THEN separating ELSE list_append(separating, direction) END,
            CASE WHEN phase = 'first' THEN 'infinity'::DOUBLE WHEN better THEN loss ELSE best END,
            phase = 'climbing' AND regular,
            CASE WHEN phase = 'first' THEN found_rank ELSE rank END,
            CASE WHEN phase = 'first' THEN list_filter(turned, lambda line, j:
                squares[j] = 0 AND first_basis[j][j] > 0) ELSE lost END,
            CASE WHEN phase = 'last' THEN pending ELSE phase = 'climbing' AND NOT done END,
            struct_pack(
                n := counted::DOUBLE, census := kept_census, extent := extent,
                sse := _het_pivot(
                    pearson - _het_dot(shares, shares), sqrt(1e-24 * extent + 1e-14 * pearson)))
        FROM newton_solved
        $$,
        MAP {
            'rows': rows_in, 'going': going, 'k': _het_count(k), 'link': link,
            'shifted': shifted::BOOLEAN::VARCHAR, 'max_iter': _het_double(max_iter), 'tol': _het_double(tol)
        }));

-- Each group's last state, from the fits with their `typical` response.
CREATE OR REPLACE MACRO _het_newton(rows_in, fits, k, link, shifted, max_iter, tol) AS TABLE
    WITH RECURSIVE _het_states AS (
        SELECT
            g, census, list_append(origin[:-2], 0e0) AS origin, typical, basis AS first_basis,
            'first' AS phase, 0 AS pass, basis, _het_axis(k, 0, 0) AS slopes, slopes AS step,
            []::DOUBLE[][] AS separating, 0e0 AS best, false AS whole, 0::BIGINT AS rank,
            []::DOUBLE[][] AS lost, false AS pending,
            NULL::STRUCT(n DOUBLE, census STRUCT(n BIGINT, size DOUBLE), extent DOUBLE, sse DOUBLE) AS sums
        FROM query_table(fits)
        UNION ALL (
            WITH _het_going AS NOT MATERIALIZED (FROM _het_states WHERE phase <> 'ended')
            FROM _het_newton_pass(rows_in, '_het_going', k, link, shifted, max_iter, tol)))
    FROM _het_states WHERE phase = 'ended';

-- The fit also has `undetermined`: for each term, whether separation left it with no estimate.
CREATE OR REPLACE MACRO _het_glm_link(options) AS _het_link(
    $$
    surveyed AS MATERIALIZED (
        SELECT * EXCLUDE (fault) REPLACE (
            _het_worst(status, fault) AS status, (estimated OR crowded) AND fault IS NULL AS estimated)
        FROM (
            -- Of more dummies than rows, separation may take some away.
            SELECT *, {categorical} = 1 AND status = 'too_few_rows' AND NOT estimated AND n > rank
                AND n >= {min_rows} AS crowded
            FROM start)
        LEFT JOIN (
            SELECT
                g, coalesce(nullif(sum(w * copies * y), 0) / _het_divisor(sum(w * copies)), 1) AS typical,
                CASE
                    WHEN NOT isfinite(sum(shift)) THEN 'non_finite'  -- if shifted
                    WHEN typical > 0 AND typical < 1e-80 THEN 'non_finite'
                    WHEN min(y) < 0 OR ({link} = 'logit' AND max(y) > 1) THEN 'response_out_of_range'
                END AS fault
            FROM numbered_rows WHERE w IS NOT NULL GROUP BY g) USING (g)),
    climbers AS NOT MATERIALIZED (FROM surveyed WHERE estimated),
    climbed AS MATERIALIZED (
        FROM _het_newton('numbered_rows', 'climbers', {k}, {link}, {shifted}, {fit.max_iter}, {fit.tol})
        WHERE (len(separating) > 0 AND NOT pending) OR g NOT IN (SELECT g FROM surveyed WHERE crowded)),
    fit AS MATERIALIZED (
        SELECT
            own.* REPLACE (
                CASE
                    WHEN top.g IS NULL THEN status
                    WHEN pending THEN 'not_converged'
                    WHEN len(separating) > 0 THEN 'separated'
                    WHEN sums.n = top.rank THEN 'too_few_rows'
                    ELSE _het_solved_status(sums.sse, top.rank, width)
                END AS status,
                coalesce(sums.n > 0, false) AS estimated,
                coalesce(sums.n > top.rank AND sums.sse > 0, false) AS sound,
                coalesce(sums.n, own.n) AS n, sums.census AS census, top.rank AS rank,
                coalesce(sums.sse, 0) AS sse,
                coalesce(top.origin, own.origin) AS origin, coalesce(top.basis, own.basis) AS basis,
                coalesce(top.slopes, own.slopes) AS slopes,
                coalesce(1e-26 * sums.extent / _het_divisor(sums.sse), 0) AS noise_share,
                _het_identity({k}, 1) AS inverse_information),
            list_transform(range(1, {k} + 1), lambda i: list_bool_or(list_transform(lost, lambda t:
                _het_stands_in(list_append(t, 0), i, {constant} = 1, own.origin, slack, own.census))))
                    AS undetermined
        FROM surveyed AS own LEFT JOIN climbed AS top USING (g)),
    sound_fit AS NOT MATERIALIZED (FROM fit WHERE sound),
    maxima AS NOT MATERIALIZED (FROM climbed SEMI JOIN sound_fit USING (g)),
    scored AS NOT MATERIALIZED (
        SELECT *, {k: sqrt(w * variance) * p# AS q#, w * pull * p# AS s#,}
        FROM (
            SELECT
                *, greatest(_het_mean_slope({link}, linear + shift), 1e-100) AS variance,
                _het_mean_residual({link}, y, linear + shift) AS pull
            FROM _het_indexed('numbered_rows', 'maxima', {k}, {link}, {shifted})
            WHERE kept AND w IS NOT NULL)),
    $$,
    rules := MAP {
        'offset': 'number AS shift',
        'fit.max_iter': 'a whole number, at least 1',
        'fit.tol': 'above 0'
    },
    slots := MAP {
        'link': _het_string(options['estimator'][1]), 'shifted': _het_flag(_het_given(options, 'offset'))
    });
