-- P-values adjusted for the other tests of their family, as by R's p.adjust.

-- Adds `_het_adjusted` to rows with `_het_p` and `_het_family`. A NULL is not counted as a test.
CREATE OR REPLACE MACRO _het_with_adjusted(tests, method) AS TABLE
    SELECT
        * EXCLUDE (_het_n, _het_below, _het_up_to, _het_term),
        CASE WHEN _het_p IS NOT NULL THEN least(1e0, CASE method
            WHEN 'bonferroni' THEN _het_p * _het_n
            WHEN 'holm' THEN max(_het_p * (_het_n - _het_below)) OVER _het_rising
            ELSE min(_het_p * _het_n / _het_divisor(_het_up_to)) OVER _het_falling
                * CASE method WHEN 'by' THEN sum(_het_term) OVER (PARTITION BY _het_family) ELSE 1 END
        END) END AS _het_adjusted
    FROM (
        SELECT
            *,
            count(_het_p) OVER (PARTITION BY _het_family) AS _het_n,
            rank() OVER _het_sorted - 1 AS _het_below,
            count(_het_p) OVER _het_sorted AS _het_up_to,
            CASE WHEN _het_p IS NOT NULL THEN 1e0 / row_number() OVER _het_sorted END AS _het_term
        FROM query_table(tests)
        WINDOW _het_sorted AS (PARTITION BY _het_family ORDER BY _het_p ASC NULLS LAST))
    WINDOW
        _het_rising AS (PARTITION BY _het_family ORDER BY _het_p ASC NULLS LAST),
        _het_falling AS (PARTITION BY _het_family ORDER BY _het_p DESC NULLS LAST);
