-- The arrangement link: which rows make a group, and their least-squares fit.
--
-- Each choice reads `given_rows`, pastes in the parts of the terms link, and gives `model_rows`, as
-- they are fitted, and `arranged_fit`. The link here then gives what the estimator reads:
--     keyed_start      that fit, with the group's key in g
--     start            the same with the group's number in g
--     numbered_rows    the model's rows with that number
-- The part `tested rows` gives the scored rows with the columns z that a test of the variance reads.

-- DuckDB 1 ignores the collation of a key that is one of several, so groups that it would join
-- must not be fitted apart.
CREATE OR REPLACE MACRO _het_one_spelling(spellings) AS
    CASE WHEN spellings = 1 THEN true ELSE error(
        'het: a column of by has a collation, under which different spellings in it are one value. '
        || 'With several keys that needs DuckDB 2; or give each value one spelling, as with lower()'
    ) END;

-- The stages from `model_rows` to `counted_rows`. With no `by` there is one group even if there are
-- no rows, so a row is added that is not used.
CREATE OR REPLACE MACRO _het_counted_rows() AS $$
    counted_rows AS NOT MATERIALIZED (
        SELECT * REPLACE (w * copies AS w) FROM model_rows
        UNION ALL BY NAME SELECT 0 AS g  -- unless grouped
    ),
    $$;

CREATE OR REPLACE MACRO _het_arrangement_link(options) AS
    _het_link(parts := MAP {'tested rows': 'tested_rows AS NOT MATERIALIZED (FROM scored),'});

CREATE OR REPLACE MACRO _het_start_link(options) AS _het_link(
    $$
    keyed_start AS MATERIALIZED (
        SELECT * REPLACE (n_rows + {grouped} - 1 AS n_rows), g AS key, row_number() OVER () AS id
        FROM arranged_fit
        WHERE (FROM _het_variables_are_set('_het_written'))
        QUALIFY _het_one_spelling(count(*) OVER (PARTITION BY {several: g.key#,} 0))  -- if several
    ),
    start AS NOT MATERIALIZED (SELECT * REPLACE (id AS g) FROM keyed_start),
    numbered_rows AS NOT MATERIALIZED (FROM _het_numbered('model_rows', 'keyed_start')),
    $$,
    slots := MAP {
        'grouped': _het_flag(len(options['by']) > 0),
        'several': _het_count(CASE WHEN len(options['by']) > 1 THEN len(options['by']) ELSE 0 END)
    });
