-- Any table's p-values, adjusted for the many tests in it.

CREATE OR REPLACE MACRO _het_p_value(p) AS
    CASE
        WHEN NOT (_het_is_numeric(typeof(p)) OR p IS NULL)
            THEN error('het: p_value must be numeric, but is ' || typeof(p))
        WHEN p::DOUBLE BETWEEN 0 AND 1 THEN p::DOUBLE
        WHEN NOT isnan(p::DOUBLE)
            THEN error('het: a p-value lies between 0 and 1, but p_value has ' || p::VARCHAR)
    END;

-- Whether each term is a family by default. It is not if no term has two tests, or if the table is a
-- result that has no terms, so that `term` is a key of the user's.
CREATE OR REPLACE MACRO _het_by_term(tests) AS TABLE
    SELECT
        (SELECT max(n) > 1 FROM (SELECT count(_het_p) AS n FROM query_table(tests) GROUP BY _het_own))
            AND NOT list_has_any(names, ['test', 'shrunken', 'ladder_power'])
            AND (list_contains(names, 'estimate') OR NOT list_has_all(names, ['conf_low', 'statistic']))
    FROM (SELECT list(lower(column_name)) AS names FROM (DESCRIBE FROM query_table(tests)));

CREATE OR REPLACE MACRO het_adjust("table", method := 'bh', "within" := NULL) AS TABLE
    FROM query(_het_unless(
        _het_fill($$
            WITH _het_given AS (
                SELECT *, row_number() OVER () AS _het_place, 0 AS _het_none FROM query_table({table})
                UNION ALL BY NAME SELECT NULL::DOUBLE AS p_adjusted WHERE false),
            _het_split AS (
                SELECT *, _het_p_value(p_value) AS _het_p, row({family}) AS _het_own FROM _het_given),
            _het_tests AS (
                SELECT * EXCLUDE (_het_own),
                    _het_own AS _het_family  -- if chosen
                    CASE WHEN (FROM _het_by_term('_het_split')) THEN _het_own END AS _het_family  -- unless chosen
                FROM _het_split)
            SELECT * EXCLUDE (_het_place, _het_none, _het_p, _het_family, _het_adjusted)
                REPLACE (_het_adjusted AS p_adjusted)
            FROM _het_with_adjusted('_het_tests', {method})
            ORDER BY _het_place ASC
            $$,
            MAP {
                'table': _het_string("table"),
                'method': _het_string(method),
                'chosen': _het_flag("within" IS NOT NULL),
                'family': CASE WHEN "within" IS NULL
                    THEN '*COLUMNS(lambda name: lower(name) IN (''term'', ''_het_none''))'
                    ELSE _het_join(list_transform(
                        _het_names("within") || ['_het_none'], lambda _by: _het_name(_by)), ', ') END
            }),
        _het_broken_rule(
            MAP {
                'table': _het_names("table"), 'method': _het_names(method),
                'within': _het_names("within")
            },
            MAP {
                'table': 'the name of a table', 'method': 'one of bh, by, holm, bonferroni',
                'within': 'a list'
            })));
COMMENT ON MACRO TABLE het_adjust IS
    'A table that has p_value, with p_adjusted for the many tests in it.';
