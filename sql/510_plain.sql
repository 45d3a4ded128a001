-- The rows as they are, in the groups of `by`.

CREATE OR REPLACE MACRO _het_plain_link(options) AS _het_link(
    $$
    arranged_rows AS NOT MATERIALIZED (FROM given_rows),
    <<terms>>
    model_rows AS NOT MATERIALIZED (FROM <<term rows>>),
    $$ || _het_counted_rows() || $$
    regressions AS (
        FROM _het_least_squares('counted_rows', {k}, {intercept}, NULL, '{k: x#,} y', {counts})),
    <<named>>
    arranged_fit AS (FROM _het_plain_fit(<<named regressions>>)),
    $$,
    slots := MAP {
        'counts': CASE WHEN len(options['frequency']) > 0 THEN '''copies''' ELSE '''rows''' END
    });
