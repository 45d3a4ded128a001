-- Bread and meat. In the orthonormal coordinates of a fit the bread is the identity.
--
-- A linear function of the coefficients has a direction d there, and the variance d' meat d. Each
-- estimator is a stage over the scored rows, which have the orthonormal regressors q1 .. qk, the
-- residual e and the score s1 .. sk. It gives per group `meat`, `df` and `census`, and may add:
--     failure     the status of a group that has no meat
--     blind       the q of each row whose variance is unknown
--     max_rank    if the number of clusters limits it
--     gross       the diagonal of the meat if none of its parts were subtracted
--     scale       what turns a known relative variance into a variance

-- A matrix times a number.
CREATE OR REPLACE MACRO _het_times(matrix, factor) AS
    list_transform(matrix, lambda _timed: _het_scale(_timed, factor));

-- s^2 I, or after maximum likelihood the inverse of the expected information.
CREATE OR REPLACE MACRO _het_classical_meat(fits, k) AS TABLE
    SELECT
        g,
        census,
        coalesce(inverse_information, _het_identity(k, sse / (n - rank))) AS meat,
        n - rank AS df
    FROM query_table(fits);

-- Whether a row is fitted exactly, and so shows nothing of its variance.
CREATE OR REPLACE MACRO _het_is_exact(leverage) AS 1 - leverage <= 1e-10;

-- The square root of what divides e^2: (1 - h)^delta, where r is h over its mean.
CREATE OR REPLACE MACRO _het_hc_discount(kind, h, r, max_r) AS
    CASE kind
        WHEN 'HC2' THEN sqrt(1 - h)
        WHEN 'HC3' THEN 1 - h
        WHEN 'HC4' THEN pow(1 - h, least(4, r) / 2)
        WHEN 'HC4m' THEN pow(1 - h, (least(1, r) + least(1.5, r)) / 2)
        WHEN 'HC5' THEN pow(1 - h, least(r, greatest(4, 0.7 * max_r)) / 4)
    END;

-- HC0 to HC5: the sum of ss' over the discount. HC1 is HC0 times n / (n - k).
CREATE OR REPLACE MACRO _het_hc_meat(rows_in, fits, k, kind) AS TABLE
    FROM query(_het_fill($$
        WITH hc_levered AS NOT MATERIALIZED (
            SELECT *, effects_leverage {k: + q# * q#} AS h FROM {rows}),
        hc_peaks AS (
            SELECT g, greatest(rank, 1) / n AS mean_h, max_h
            FROM {fits}
            JOIN (SELECT g, max(h) AS max_h FROM hc_levered GROUP BY g) USING (g)  -- if capped
            CROSS JOIN (SELECT 1 AS max_h)  -- unless capped
        ),
        hc_discounted AS NOT MATERIALIZED (
            SELECT
                *,
                CASE
                    WHEN '{kind}' IN ('HC0', 'HC1') THEN 1
                    WHEN _het_is_exact(h) THEN 0
                    ELSE 1 / _het_hc_discount('{kind}', h, h / mean_h, max_h / mean_h)
                END AS factor
            FROM _het_attach('hc_levered', 'hc_peaks', 'mean_h, max_h')  -- if relative
            FROM (SELECT *, 1 AS mean_h, 1 AS max_h FROM hc_levered)  -- unless relative
        ),
        hc_rows AS NOT MATERIALIZED (
            SELECT
                g, witness, {k: s# * (factor * sqrt(abs(copies))) AS u#,}
                CASE WHEN factor = 0 THEN [{k: q#,}] END AS exact_row
            FROM hc_discounted)
        SELECT
            g,
            sums.census,
            CASE WHEN '{kind}' = 'HC1' THEN _het_times(gram, n / (n - rank)) ELSE gram END AS meat,
            n - rank AS df,
            blind
        FROM _het_gram('hc_rows', {k}, '
            _het_census(witness) AS census,
            list(exact_row) FILTER (exact_row IS NOT NULL) AS blind') AS sums
        JOIN {fits} USING (g)
        $$,
        MAP {
            'rows': rows_in,
            'fits': fits,
            'k': _het_count(k),
            'kind': kind,
            'relative': _het_count(kind IN ('HC4', 'HC4m', 'HC5')),
            'capped': _het_count(kind = 'HC5')
        }));

-- The census of rows that were summed in two stages.
CREATE OR REPLACE MACRO _het_recount(part) AS
    struct_pack(n := sum(part.n)::BIGINT, size := sum(part.size));

-- The sum of ss' over the G clusters, times G / (G - 1) * (n - 1) / (n - k). Several columns
-- combine by inclusion-exclusion: each subset is a way to cluster, and an even one is subtracted.
-- CR0 is not `corrected` by either factor.
CREATE OR REPLACE MACRO _het_cluster_meat(rows_in, fits, k, ways, corrected := true) AS TABLE
    FROM query(_het_fill($$
        WITH cluster_scores AS (
            SELECT
                g,
                grouping({ways: cluster#,} g) // 2 AS way,
                {k: sum(s# * copies) AS u#,}
                _het_census(witness) AS part
            FROM {rows}
            GROUP BY GROUPING SETS ({subsets})),
        cluster_ways AS (
            SELECT *, {ways} - bit_count(way) AS width
            FROM _het_gram(
                'cluster_scores', {k}, 'count(*) AS clusters, _het_recount(part) AS census',
                'g, way')),
        cluster_groups AS (
            SELECT
                g,
                any_value(census) AS census,
                list(gram ORDER BY way ASC) AS grams,
                list(
                    pow(-1, width + 1) * pow(clusters / greatest(clusters - 1, 1), {corrected})
                    ORDER BY way ASC) AS factors,
                min(clusters) FILTER (width = 1) - 1 AS df,
                sum(clusters - 1) FILTER (width = 1) AS max_rank
            FROM cluster_ways
            GROUP BY g)
        SELECT
            g, sums.census, df, max_rank,
            list_transform(grams[1], lambda line, i: _het_scale(
                _het_mix(factors, list_transform(grams, lambda gram: gram[i])),
                pow((n - 1) / (n - rank), {corrected}))) AS meat,
            _het_mix(
                list_transform(factors, lambda factor: abs(factor)),
                list_transform(grams, lambda gram: _het_diagonal(gram))) AS gross,
            CASE WHEN df < 1 THEN 'too_few_clusters' END AS failure
        FROM cluster_groups AS sums
        JOIN {fits} USING (g)
        $$,
        MAP {
            'rows': rows_in,
            'fits': fits,
            'k': _het_count(k),
            'ways': _het_count(ways),
            'corrected': _het_count(corrected),
            'subsets': _het_join(
                list_transform(range(1, 1 << ways), lambda _subset: '(g' || _het_join(
                    list_transform(range(ways), lambda _bit:
                        CASE WHEN (_subset >> _bit) & 1 = 1 THEN ', cluster' || _bit + 1 END),
                    '') || ')'),
                ', ')
        }));

-- A time as an exact count, to be divided by _het_ticks_per_step: of months, of microseconds, or
-- of its own unit. A day is a step also when the clocks change. It is NULL for a fraction.
CREATE OR REPLACE MACRO _het_ticks(clock, span) AS
    CASE
        WHEN span IS NULL AND typeof(clock) = 'DATE' THEN _het_microseconds(clock) // 86400000000
        WHEN span IS NULL AND _het_is_temporal(typeof(clock)) THEN error(format(
            'het: step needs a unit, as in INTERVAL 1 HOUR, since time is {}', typeof(clock)))
        WHEN span IS NULL AND typeof(clock) LIKE 'ENUM(%' THEN error(
            'het: step has no meaning for a time that is an ENUM')
        WHEN span IS NULL
            THEN CASE WHEN typeof(clock) LIKE '%INT' THEN TRY_CAST(clock AS HUGEINT) END
        WHEN NOT _het_is_temporal(typeof(clock)) THEN error(format(
            'het: step is an interval, but time is {}; give a number', typeof(clock)))
        WHEN _het_months(span) > 0 AND NOT regexp_matches(typeof(clock), 'DATE|STAMP') THEN error(
            format('het: step is in months, but time is {} and has none', typeof(clock)))
        WHEN _het_months(span) > 0 THEN _het_months(TRY_CAST(clock AS TIMESTAMP))
        WHEN typeof(clock) LIKE '%ZONE' AND span = to_days(day(span)::INTEGER) AND day(span) > 0
            THEN epoch_us(TRY_CAST(clock AS TIMESTAMP))
        ELSE _het_microseconds(clock)
    END;

CREATE OR REPLACE MACRO _het_ticks_per_step(step) AS coalesce(
    TRY_CAST(step AS DOUBLE),
    nullif(_het_months(_het_interval(step)), 0),
    epoch_us(_het_interval(step)));

-- Newey-West, and Driscoll-Kraay for a `panel`: the scores of two periods that are l steps apart
-- get the weight 1 - l / (L + 1), and the sum is multiplied by n / (n - k). That weight is the
-- share of windows over one period that also cover the other. So the sum is the Gram matrix of a
-- moving window's total, which changes only when a period enters or leaves, and no lag costs a
-- pass.
CREATE OR REPLACE MACRO _het_bartlett_meat(rows_in, fits, k, panel, lags, step) AS TABLE
    FROM query(_het_fill($$
        WITH hac_periods AS (
            SELECT
                g, clock, {k: sum(s# * copies) AS s#,}
                _het_ticks(clock, _het_interval({step})) AS ticks,  -- if timed
                TRY_CAST(clock AS DOUBLE) AS amount,  -- if timed
                _het_census(witness) AS part
            FROM {rows}
            GROUP BY g, clock),
        hac_placed AS (
            SELECT
                *,
                count(*) OVER series AS periods,
                1 + coalesce({lags}::DOUBLE, floor(4 * pow(periods / 100e0, 2 / 9e0))) AS width,
                row_number() OVER (PARTITION BY g ORDER BY clock ASC) AS moment  -- unless timed
                coalesce(ticks - min(ticks) OVER series,  -- if timed
                    amount - min(amount) OVER series)  -- if timed
                    / _het_ticks_per_step({step}) AS moment  -- if timed
            FROM hac_periods
            WINDOW series AS (PARTITION BY g)),
        -- Lags that connect no two periods would be HC1 under another name. If they outrun the
        -- series, all scores get nearly one weight, and as they sum to zero, so does the variance.
        hac_reach AS (
            SELECT g, any_value(width) > 1 AND count(*) > 1 AND (
                min(gap) >= any_value(width) - 1e-9 OR sum(gap) + 2 - any_value(width) < 1e-9)
                AS unusable
            FROM (
                SELECT g, width, moment - lag(moment) OVER (PARTITION BY g ORDER BY moment ASC) AS gap
                FROM hac_placed)
            GROUP BY g),
        hac_events AS (
            SELECT *, moment + CASE WHEN enters THEN 0 ELSE width END AS at_moment
            FROM (SELECT *, unnest([true, false]) AS enters FROM hac_placed)),
        hac_windows AS (
            SELECT
                g, periods,
                CASE WHEN enters THEN part END AS part,
                sqrt(coalesce(lead(at_moment) OVER onward - at_moment, 0) / width) AS root,
                {k: sum(CASE WHEN enters THEN s# ELSE -s# END) OVER onward AS total#,}
            FROM hac_events
            WINDOW onward AS (PARTITION BY g ORDER BY at_moment ASC ROWS UNBOUNDED PRECEDING)),
        hac_rows AS (
            SELECT g, periods, part, {k: root * total# AS u#,} FROM hac_windows)
        SELECT
            g,
            sums.census,
            _het_times(gram, n / (n - rank)) AS meat,
            CASE WHEN {panel} THEN periods - 1 ELSE n - rank END AS df,
            CASE WHEN {panel} THEN periods - 1 END AS max_rank,
            CASE
                WHEN {panel} AND periods < 2 THEN 'too_few_clusters'
                WHEN NOT {panel} AND periods < n THEN 'duplicate_time'
                WHEN unusable THEN 'unusable_lags'
            END AS failure
        FROM _het_gram(
            'hac_rows', {k}, 'max(periods) AS periods, _het_recount(part) AS census') AS sums
        JOIN hac_reach USING (g)
        JOIN {fits} USING (g)
        $$,
        MAP {
            'rows': rows_in,
            'fits': fits,
            'k': _het_count(k),
            'panel': panel::VARCHAR,
            'lags': _het_string(lags),
            'step': _het_string(step),
            'timed': _het_count(step IS NOT NULL)
        }));

-- sigma^2 X' Omega X for known relative variances. Unless sigma2 is given, which makes inference
-- normal, it is e'e / tr((I - H) Omega).
CREATE OR REPLACE MACRO _het_known_meat(rows_in, fits, k, sigma2) AS TABLE
    FROM query(_het_fill($$
        WITH known_rows AS NOT MATERIALIZED (
            SELECT g, witness, omega * w * copies AS spread, {k: sqrt(abs(spread)) * q# AS u#,}
            FROM {rows}),
        known_sums AS (
            SELECT
                sums.*,
                n - rank AS df,
                coalesce({sigma2}::DOUBLE, sse / (trace - list_sum(_het_diagonal(gram)))) AS scale
            FROM _het_gram('known_rows', {k}, '
                sum(spread) AS trace, min(spread) AS smallest,
                _het_census(witness) AS census') AS sums
            JOIN {fits} USING (g))
        SELECT
            g,
            census,
            scale,
            _het_times(gram, scale) AS meat,
            CASE WHEN {sigma2} IS NULL THEN df ELSE 'infinity'::DOUBLE END AS df,
            CASE
                WHEN NOT isfinite(trace) THEN 'non_finite'
                WHEN smallest <= 0 OR scale <= 0 OR isnan(scale) THEN 'nonpositive_variance'
            END AS failure
        FROM known_sums
        $$,
        MAP {'rows': rows_in, 'fits': fits, 'k': _het_count(k), 'sigma2': _het_string(sigma2)}));

-- CR3: each cluster's score times (I - Q'Q)^-1. Where that is singular, one cluster alone decides a
-- direction, whose variance is unknown.
CREATE OR REPLACE MACRO _het_jackknife_meat(rows_in, fits, k, ways) AS TABLE
    FROM query(_het_fill($$
        WITH jackknife_rows AS NOT MATERIALIZED (
            SELECT g, cluster1, witness, {k: q# * sqrt(abs(copies)) AS u#, s# * copies AS s#,}
            FROM {rows}),
        jackknife_blocks AS (
            SELECT
                * REPLACE (list_transform(gram, lambda line, i:
                    _het_add(_het_axis({k}, i, 1), line, -1)) AS gram),
                [{k: 1e-5,}]::DOUBLE[] AS noise
            FROM _het_gram('jackknife_rows', {k},
                '[{k: sum(s#),}] AS score, _het_census(witness) AS part', 'g, cluster1')),
        jackknife_scores AS (
            SELECT g, part, alone, {k: adjusted[#] AS u#,}
            FROM (
                SELECT
                    *,
                    _het_mix(list_transform(combinations, lambda t, j:
                        _het_dot(t, score) * _het_inverse(squares[j])), combinations) AS adjusted,
                    list_filter(combinations, lambda t, j: squares[j] = 0) AS alone
                FROM _het_factorise('jackknife_blocks', {k})))
        SELECT
            g, census, gram AS meat, clusters - 1 AS df, clusters AS max_rank, blind,
            CASE WHEN clusters < 2 THEN 'too_few_clusters' END AS failure
        FROM _het_gram('jackknife_scores', {k}, '
            count(*) AS clusters,
            _het_recount(part) AS census,
            flatten(list(alone) FILTER (len(alone) > 0)) AS blind')
        $$,
        MAP {'rows': rows_in, 'k': _het_count(k)}));
