-- Classical errors.

-- s^2 I, or after maximum likelihood the inverse of the expected information.
CREATE OR REPLACE MACRO _het_classical_meat(fits, k) AS TABLE
    SELECT
        g,
        census,
        coalesce(inverse_information, _het_identity(k, sse / _het_divisor(n - rank))) AS meat,
        n - rank AS df
    FROM query_table(fits);

CREATE OR REPLACE MACRO _het_classical_link(options) AS _het_link($$
    meats AS (FROM _het_classical_meat('sound_fit', {k})),
    $$);
