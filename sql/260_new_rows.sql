-- What the verbs share that give a row for each row.

CREATE OR REPLACE MACRO _het_predicted() AS ['fitted', 'std_error', 'lower', 'upper'];

-- The select list of the `columns` that a verb adds from `result`.
CREATE OR REPLACE MACRO _het_added_columns(columns, prefix) AS
    _het_join(list_transform(columns, lambda _added: format(
        '_het_finite(result.{}::DOUBLE) AS {}', _added, _het_name(concat(prefix, _added)))), ', ');

-- A condition that stops the query if `source` has one of them, which DuckDB would silently rename.
CREATE OR REPLACE MACRO _het_unclaimed_text(source, columns, prefix) AS format($$(
        SELECT CASE WHEN count(*) = 0 THEN true ELSE error(
            'het: the rows already have ' || string_agg(column_name, ', ')
            || '; use prefix, as in prefix := ''het_''') END
        FROM (DESCRIBE FROM {})
        WHERE list_contains({}, lower(column_name)))$$,
    source, _het_strings(list_transform(columns, lambda _added: lower(concat(prefix, _added)))));

-- The text that gives the rows of `placed` in their order, each with the `columns` of `result`.
CREATE OR REPLACE MACRO _het_extension_text(source, placed, columns, prefix) AS format($$
    SELECT unnest(given.original), {}
    FROM {} AS given
    LEFT JOIN result ON result.position = given.position
    WHERE {}
    ORDER BY given.position ASC$$,
    _het_added_columns(columns, prefix), placed, _het_unclaimed_text(source, columns, prefix));

-- Adds std_error, lower and upper to rows with fitted, its variance, critical, and `noise`, the
-- variance of the row's error.
CREATE OR REPLACE MACRO _het_intervals(rows_in, kind) AS TABLE
    SELECT
        *,
        _het_sqrt(variance) AS std_error,
        critical * CASE kind
            WHEN 'confidence' THEN std_error
            WHEN 'prediction' THEN CASE WHEN noise > 0 THEN _het_sqrt(variance + noise) END
        END AS margin,
        fitted - margin AS lower,
        fitted + margin AS upper
    FROM query_table(rows_in);

-- Whether the centred regressors `d` keep every relation that made a term collinear, to within
-- the `slack` of one row. Such a term is not `kept`: it has 0 there.
CREATE OR REPLACE MACRO _het_is_spanned(d, relations, kept, slack) AS
    list_bool_and(list_transform(kept, lambda _kept, _j: _kept > 0
        OR abs(list_sum(list_transform(d, lambda _d, _i: _d * relations[_j][_i])))
        <= list_sum(list_transform(d, lambda _d, _i:
            abs(relations[_j][_i]) * (1e-8 * abs(_d) + slack[_i])))));

-- A fit's slack for one row.
CREATE OR REPLACE MACRO _het_row_slack(slack, census) AS
    _het_scale(slack[:-2], 32 / _het_divisor(sqrt(abs(census.weight))));

-- Whether the term i has a share in the relation t that made another collinear. The constant's is that
-- among the terms as they were given.
CREATE OR REPLACE MACRO _het_stands_in(t, i, intercept, origin, slack, census) AS
    CASE
        WHEN i = 1 AND intercept THEN
            abs(t[1] - _het_dot(t, origin)) > _het_reach(t[:-2], _het_row_slack(slack, census))
        ELSE abs(t[i]) * slack[i] > 1e-6 * _het_reach(t, slack)
    END;
