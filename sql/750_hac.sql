-- Errors that are correlated over time.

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

CREATE OR REPLACE MACRO _het_hac_link(options) AS _het_link(
    $$
    meats AS (FROM _het_bartlett_meat(
        'scored', 'sound_fit', {k}, {label} = 'driscoll_kraay', {lags}, {step})),
    $$,
    rules := MAP {
        'time': 'ordering AS clock',
        'lags': 'NULL or a whole number, at least 0',
        'step': 'NULL or a length'
    },
    complaint := coalesce(
        _het_no_length(options, ['step']),
        _het_uncountable(options['frequency'], nullif(lower(options['cov'][1]), 'driscoll_kraay'))));
