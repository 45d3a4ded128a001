-- GLS with an error component for each unit.

-- Random effects by Swamy and Arora: the idiosyncratic variance from the regression within units,
-- and that of the units from the regression between them; a negative one is 0. A regressor that is
-- fixed within units leaves rounding noise, up to 500 times that of one value.
CREATE OR REPLACE MACRO _het_random_effects(rows_in, start, k) AS TABLE
    FROM query(_het_fill($$
        WITH re_start AS (FROM {start} WHERE sound),
        re_rows AS NOT MATERIALIZED (
            SELECT g, series, witness, w, {k: sqrt(abs(w)) * v# AS x#,} sqrt(abs(w)) * vy AS y
            FROM _het_deviations('{rows}', 're_start', {k})),
        re_units AS MATERIALIZED (
            SELECT
                g,
                count(*)::DOUBLE AS w,
                {k: avg(x#) AS x#, sum(x# * x#) AS squares#,}
                avg(y) AS y,
                avg(y) AS witness,
                sum(y * y) AS squares_y
            FROM re_rows
            GROUP BY g, series),
        re_sizes AS MATERIALIZED (
            SELECT g, [
                {k: 500 * sqrt(sum(squares#)) + any_value(slack[#]) / 2e-15,}
                500 * sqrt(sum(squares_y)) + any_value(slack[-1]) / 2e-15] AS sizes
            FROM re_units JOIN re_start USING (g)
            GROUP BY g),
        re_within_rows AS MATERIALIZED (
            SELECT g, witness, 1e0 AS w,
                {k: x# - avg(x#) OVER unit AS x#,} y - avg(y) OVER unit AS y
            FROM re_rows
            WINDOW unit AS (PARTITION BY g, series)),
        re_between AS MATERIALIZED (FROM _het_least_squares('re_units', {k}, false, 're_sizes')),
        re_traces AS (
            SELECT g, sum(w * w * (0 {k: + p# * p#})) AS trace, list(w) AS unit_sizes
            FROM _het_project('re_units', 're_between', {k}, '', false)
            GROUP BY g),
        re_components AS (
            SELECT
                g, unit_sizes,
                within.n - among.n - within.rank AS df_within,
                among.n - among.rank AS df_between,
                CASE WHEN df_within > 0 THEN within.sse / df_within END AS idiosyncratic,
                CASE WHEN df_within > 0 AND df_between > 0
                    THEN greatest((among.sse - df_between * idiosyncratic)
                        / _het_divisor(within.n - trace), 0)
                END AS of_units
            FROM _het_least_squares('re_within_rows', {k}, false, 're_sizes') AS within
            JOIN re_between AS among USING (g)
            JOIN re_traces USING (g))
        SELECT
            g,
            of_units / _het_divisor(idiosyncratic) AS correlation,
            CASE
                WHEN df_within <= 0 THEN 'too_few_rows'
                WHEN df_between <= 0 THEN 'too_few_clusters'
                WHEN idiosyncratic = 0 THEN 'nonpositive_variance'
            END AS failure,
            false AS pending,
            0 AS iterations,
            1 AS parameters,
            list_sum(list_transform(unit_sizes, lambda size:
                _het_ln(1 + size * correlation))) AS log_determinant,
            1 + correlation AS inflation,
            [idiosyncratic, of_units] AS estimates
        FROM re_components
        $$,
        MAP {'rows': rows_in, 'start': start, 'k': _het_count(k)}));

CREATE OR REPLACE MACRO _het_random_effects_link(options) AS _het_link(
    $$
    errors AS MATERIALIZED (FROM _het_random_effects('numbered_rows', 'start', {k})),
    $$ || _het_whitened(),
    rules := MAP {'fit.unit': 'label AS series'},
    slots := MAP {
        'estimator_name': '''GLS (random effects)''',
        'parameters': '[''sigma2_idiosyncratic'', ''sigma2_unit'']'
    });
