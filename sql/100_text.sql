-- Text: quoting and templates.
--
-- A query for any number of regressors has to be written out, so the macros build it as text and
-- run it with query(). Every name that starts with _het_ is private and may change.
-- In the argument of query(), DuckDB reads a.b as text, so a field is written a['b'] there.

-- A name as a quoted identifier.
CREATE OR REPLACE MACRO _het_name(name) AS
    '"' || replace(name, '"', '""') || '"';

-- A value as a string literal, or NULL.
CREATE OR REPLACE MACRO _het_string(value) AS
    coalesce('''' || replace(value::VARCHAR, '''', '''''') || '''', 'NULL');

-- A number as a DOUBLE literal, or NULL.
CREATE OR REPLACE MACRO _het_double(value) AS
    _het_string(value::DOUBLE) || '::DOUBLE';

-- Pieces of text, joined. No pieces give the empty string.
CREATE OR REPLACE MACRO _het_join(pieces, separator) AS
    coalesce(list_aggregate(pieces, 'string_agg', separator), '');

-- A list of strings as a literal.
CREATE OR REPLACE MACRO _het_strings(items) AS
    _het_string(coalesce(items::VARCHAR, '[]')) || '::VARCHAR[]';

-- One name, a list of names or NULL, as a list.
CREATE OR REPLACE MACRO _het_names(names) AS
    CASE
        WHEN names IS NULL THEN []::VARCHAR[]
        WHEN typeof(names) LIKE '%]' THEN TRY_CAST(names AS VARCHAR[])
        ELSE [names::VARCHAR]
    END;

-- The text once for each # from 1 to n.
CREATE OR REPLACE MACRO _het_repeat(text, n) AS
    _het_join(list_transform(range(1, n + 1), lambda _n: replace(text, '#', _n::VARCHAR)), '');

-- The lines of a template whose conditions hold.
CREATE OR REPLACE MACRO _het_lines(template, slots) AS
    _het_join(
        list_filter(string_split(template, chr(10)), lambda _text:
            slots[regexp_extract(_text, '-- if (\w+)\s*$', 1)] IS DISTINCT FROM '0'
            AND coalesce(slots[regexp_extract(_text, '-- unless (\w+)\s*$', 1)] = '0', true)),
        chr(10));

-- A template with its slots filled from a map:
--     {name}          the value of `name`
--     {name: text}    the text for each # from 1 to that value
-- With k = 2, 'SELECT {k: x#,}' is 'SELECT x1, x2,'. A line that ends in "-- if name" is kept
-- unless that value is 0, and one that ends in "-- unless name" only then. Values are not searched
-- for slots, so a user's name that holds braces stays as it is.
CREATE OR REPLACE MACRO _het_fill(template, slots) AS
    list_transform([slots], lambda _slots: _het_join(
        list_transform(
            regexp_split_to_array(_het_lines(template, _slots), '[{}]'),
            lambda _piece, _place: CASE
                WHEN _place % 2 = 1 THEN _piece
                WHEN _slots[split_part(_piece, ':', 1)] IS NULL
                    THEN error('het: no value for the slot ' || _piece)
                WHEN contains(_piece, ':') THEN _het_repeat(
                    _piece[strpos(_piece, ':') + 1:],
                    _slots[split_part(_piece, ':', 1)]::INTEGER)
                ELSE _slots[_piece]
            END),
        ''))[1];

-- A number as the value of a slot.
CREATE OR REPLACE MACRO _het_count(value) AS
    value::INTEGER::VARCHAR;

-- A condition as the value of a slot. NULL counts as false.
CREATE OR REPLACE MACRO _het_flag(condition) AS
    CASE WHEN condition THEN '1' ELSE '0' END;

-- The text for each pair 1 <= # <= @ <= k, with `opening` and `closing` around each @'s run.
CREATE OR REPLACE MACRO _het_triangle(opening, text, closing, k) AS
    _het_join(
        list_transform(range(1, k + 1), lambda _outer:
            replace(opening || _het_repeat(text, _outer) || closing, '@', _outer::VARCHAR)),
        '');

-- A value, unless there is a complaint. error(NULL) raises nothing.
CREATE OR REPLACE MACRO _het_unless(value, complaint) AS
    coalesce(error('het: ' || complaint), value);

-- One row, unless there is a complaint, which then stops the query as it is planned.
CREATE OR REPLACE MACRO _het_when_planned(complaint) AS TABLE
    FROM query(_het_unless('SELECT true AS planned', complaint));

-- The first name that occurs twice, in any letter case, as DuckDB compares names.
CREATE OR REPLACE MACRO _het_repeated(names) AS
    list_filter(names, lambda _name, _nth:
        list_position(list_transform(names, lambda _other: lower(_other)), lower(_name)) < _nth)[1];
