-- Errors that are consistent under heteroskedasticity.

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
                    ELSE 1 / _het_divisor(_het_hc_discount('{kind}', h, h / mean_h, max_h / mean_h))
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

CREATE OR REPLACE MACRO _het_hc_link(options) AS _het_link($$
    meats AS (FROM _het_hc_meat('scored', 'sound_fit', {k},
        CASE WHEN {label} = 'HC1' AND NOT {corrected} THEN 'HC0' ELSE {label} END)),
    $$);
