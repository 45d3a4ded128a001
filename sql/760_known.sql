-- Errors whose relative variances are known.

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
                coalesce({sigma2}::DOUBLE, sse
                    / _het_divisor(trace - list_sum(_het_diagonal(gram)))) AS scale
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

CREATE OR REPLACE MACRO _het_known_link(options) AS _het_link(
    $$
    meats AS (FROM _het_known_meat('scored', 'sound_fit', {k}, {sigma2})),
    $$,
    rules := MAP {'omega': 'number AS omega', 'sigma2': 'NULL or above 0'});
