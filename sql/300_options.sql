-- A call's options, and the rules that they must meet.
--
-- A call is a map from each option's name to its values as text: none for NULL, one, or a list.
-- The options of the estimator have the prefix "fit.", and those of a window "window.".

-- The name that stands for the fitted values.
CREATE OR REPLACE MACRO het_fitted() AS '__het_fitted';
COMMENT ON MACRO het_fitted IS
    'Stands for the fitted values in z, order_by and split_by, as in z := [het_fitted()].';

-- The complaint about lists of names that are none, and would silently give another model. A plain
-- NULL for `by` means no groups.
CREATE OR REPLACE MACRO _het_unnamed(x, keys, weights) AS
    CASE
        WHEN 'BOOLEAN' IN (typeof(x), typeof(keys), typeof(weights))
            THEN 'an option is written with :=, as in cov := ''HC1''; with = it is a comparison'
        WHEN x IS NULL OR (keys IS NULL AND typeof(keys) LIKE '%]')
            THEN CASE WHEN x IS NULL THEN 'x' ELSE 'by' END
            || ' is NULL, and must be the names of columns, or [] for none. If it is a variable, '
            || 'that is not set in this session'
    END;

-- Stop if the call that names the column of `written` reads a variable that is not set, as none is
-- when a view is opened in a new session. Only its text tells that from a NULL that was meant.
CREATE OR REPLACE MACRO _het_variables_are_set(written) AS TABLE
    SELECT _het_unless(true, 'the variable ''' || list_filter(
        regexp_extract_all(
            regexp_replace(typeof(call), '(?i)coalesce\((getvariable\([^)]*\), )+', '', 'g'),
            '(?i)getvariable\(''((?:[^'']|'''')+?)''\)', 1),
        lambda wanted: list_contains(known, lower(replace(wanted, '''''', ''''))) IS NOT true)[1]
        || ''' is NULL or not set in this session, and the model would not be the one meant')
    FROM (SELECT list(lower(name)) AS known FROM duckdb_variables() WHERE value <> 'NULL')
    LEFT JOIN query_table(written) AS call ON true;

-- The options that every verb has.
CREATE OR REPLACE MACRO _het_model(y, x, keys, weights, intercept, fit, frequency := NULL)
    AS map_concat(
    MAP {
        'y': _het_names(y),
        'x': _het_names(x),
        'by': _het_names(keys),
        'weights': _het_names(weights),
        'frequency': _het_names(frequency),
        'intercept': _het_names(intercept),
        'estimator': CASE WHEN fit IS NULL THEN ['ols'] ELSE []::VARCHAR[] END
    },
    _het_unless(TRY_CAST(fit AS MAP(VARCHAR, VARCHAR[])), _het_unnamed(x, keys, weights)));

-- An option's values, and whether it has any.
CREATE OR REPLACE MACRO _het_values(options, option) AS
    coalesce(options[option], []);

CREATE OR REPLACE MACRO _het_given(options, option) AS
    coalesce(len(options[option]) > 0, false);

-- Whether a value meets a rule, which is also the wording of the complaint.
CREATE OR REPLACE MACRO _het_meets(rule, value, number) AS
    CASE
        WHEN rule LIKE 'one of %' THEN list_contains(string_split(rule[8:], ', '), value)
        WHEN rule IN ('text', 'the name of a table', 'a length') THEN value IS NOT NULL
        WHEN rule = 'above 0' THEN number > 0
        WHEN rule = 'above 0 and below 1' THEN number > 0 AND number < 1
        WHEN rule = 'at least 0 and below 1' THEN number >= 0 AND number < 1
        WHEN rule = 'above -1 and below 1' THEN abs(number) < 1
        WHEN rule LIKE 'a whole number, at least _'
            THEN number >= TRY_CAST(rule[-1] AS INTEGER) AND number % 1 = 0
    END;

-- The complaint about one option, or NULL. Besides those of _het_meets, a rule can be:
--     NULL or <rule>
--     a list
--     <reader> AS <alias>    columns, as 400_rows.sql reads them; several if the alias has a #
CREATE OR REPLACE MACRO _het_complaint(option, items, rule) AS
    replace(option, 'fit.', '') || ' must be ' || CASE
        WHEN list_count(items) < len(items) THEN 'free of NULLs'
        WHEN items IS NULL OR rule = 'a list' OR rule LIKE '%#' THEN NULL
        WHEN len(items) > 1 THEN 'one value'
        WHEN rule LIKE '% AS %' OR (len(items) = 0 AND rule LIKE 'NULL or %') THEN NULL
        ELSE list_filter([replace(rule, 'NULL or ', '')], lambda _wanted: _het_meets(
            _wanted, items[1], _het_finite(TRY_CAST(items[1] AS DOUBLE))) IS NOT true)[1]
    END
    || '; got ' || CASE WHEN len(items) > 1 THEN items::VARCHAR ELSE _het_string(items[1]) END;

-- The first complaint about an option on its own, or NULL.
CREATE OR REPLACE MACRO _het_broken_rule(options, rules) AS
    list_any_value(list_transform(map_entries(rules), lambda _rule:
        _het_complaint(_rule['key'], options[_rule['key']], _rule['value'])));

-- The rules of the options that several verbs have.
CREATE OR REPLACE MACRO _het_shared_rules() AS MAP {
    'by': 'key AS key#',
    'y': 'number AS y',
    'x': 'number AS x#',
    'weights': 'number AS weight',
    'frequency': 'number AS copies',
    'z': 'number AS z#',
    'intercept': 'one of true, false',
    'level': 'above 0 and below 1',
    'dist': 'one of t, normal',
    'form': 'one of lm, f',
    'cross': 'one of true, false',
    'terms': 'a list',
    'new': 'the name of a table',
    'prefix': 'text',
    'interval': 'NULL or one of confidence, prediction',
    'non_estimable': 'one of keep, null'
};

-- The first complaint about options that go with certain values of the option `other`. A pairing
-- is [option, 'required' or 'optional', values ...]. An option that would be ignored is refused,
-- since the result would not be what was meant.
CREATE OR REPLACE MACRO _het_mispaired(options, other, pairings) AS
    replace(
        list_any_value(list_transform(pairings, lambda _pair: CASE
            WHEN list_contains(_pair[3:], lower(options[other][1])) THEN
                CASE WHEN _pair[2] = 'required' AND NOT _het_given(options, _pair[1]) THEN format(
                    '{} := ''{}'' needs the option {}, the name of a column',
                    other, options[other][1], _pair[1]) END
            WHEN _het_given(options, _pair[1]) THEN format(
                'the option {0} has no meaning with {1} := ''{2}''; give {1} := ''{3}''',
                _pair[1], other, options[other][1], _het_join(_pair[3:], ''' or '''))
        END)),
        'fit.', '');

-- The complaint about the first of these options that is no length of time, or NULL.
CREATE OR REPLACE MACRO _het_no_length(options, names) AS
    list_any_value(list_transform(names, lambda _option: list_transform(
        [_het_interval(options[_option][1])], lambda _span: CASE WHEN 0 >= coalesce(
            _het_finite(TRY_CAST(options[_option][1] AS DOUBLE)),
            CASE WHEN _het_months(_span) = 0
                OR _span - to_months(_het_months(_span)::INTEGER) = INTERVAL 0 DAY
                THEN epoch(_span) END,
            0)
            THEN _option || ' must be above 0: a number, an interval of months, or an interval of days '
                || 'and less; got ''' || options[_option][1] || '''' END)[1]));

-- The complaint about what needs each row on its own, or NULL.
CREATE OR REPLACE MACRO _het_uncountable(frequency, what) AS
    CASE WHEN len(frequency) > 0 THEN what || ' takes no frequency in SQL; repeat the rows' END;

-- The text of what an option such as order_by sorts by: its column, or by default the fitted values.
CREATE OR REPLACE MACRO _het_sorter(name) AS
    CASE WHEN _het_names(name)[1] <> het_fitted() THEN 'sorter' ELSE '(fitted, fitted_rest)' END;

-- The number of terms that a regression may have.
CREATE OR REPLACE MACRO _het_max_terms() AS 250;

-- The complaint about a regression that is too large, or NULL.
CREATE OR REPLACE MACRO _het_too_wide(what, terms, way_out) AS
    CASE WHEN terms > _het_max_terms() THEN
        format('{} has {} terms, and the limit is {}; {}', what, terms, _het_max_terms(), way_out)
    END;

-- Each option as a slot that holds its value as a literal, and "all option" its list of values.
CREATE OR REPLACE MACRO _het_option_slots(options) AS
    map_from_entries(flatten(list_transform(map_entries(options), lambda _option: [
        (_option['key'], _het_string(_option['value'][1])),
        ('all ' || _option['key'], _het_strings(_option['value']))])));
