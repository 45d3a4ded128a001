-- A source that is the path of a text file.
--
-- DuckDB guesses a file's types from its first rows, and rounds a later decimal to fit them. So the
-- whole file decides here. Its text is also checked for what a guess would misread.

CREATE OR REPLACE MACRO _het_is_file(source) AS
    regexp_matches(source, '(?i)[.]([ct]sv|(nd)?jsonl?)([.](gz|zst))?([?].*)?$');

-- Why some text is no number, and the option of read_csv or the step that reads it.
CREATE OR REPLACE MACRO _het_text_cause(text, name) AS
    CASE
        WHEN lower(text) = lower(name) THEN 'the header is repeated. Remove those rows'
        WHEN regexp_full_match(text, '-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?')
            THEN 'a thousands separator, or a decimal comma. Read the file with '
                || 'read_csv(path, thousands := '','') or read_csv(path, decimal_separator := '','')'
        WHEN regexp_full_match(text, '[-+]?[\d.]*,\d+([eE][-+]?\d+)?')
            THEN 'a decimal comma. Read the file with read_csv(path, decimal_separator := '',''), '
                || 'and add thousands := ''.'' if it has those'
        WHEN regexp_matches(text, '[−–]\d') THEN 'a Unicode minus. Replace it with ''-'', and cast'
        WHEN NOT regexp_matches(text, '\d')
            THEN 'a missing marker, a row of units or notes, or a categorical. For a marker, read '
                || 'the file with read_csv(path, nullstr := ['''', ' || _het_string(text) || '])'
        WHEN regexp_matches(text, '\d[-/.:]\d+[-/.:]\d|\pL{3}.*\d{4}')
            THEN 'a date in a form that was not recognised. Give read_csv its dateformat'
        ELSE 'a currency, a unit, brackets or a thousands separator. Remove it with replace(), and cast'
    END;

-- One row, unless the columns `names` cannot be trusted. `cells` has a row for each of their values,
-- with its column's `name`, guessed `type`, whether it must be a `number`, and its `text`.
CREATE OR REPLACE MACRO _het_check_cells(cells, path) AS TABLE
    WITH _het_seen AS (
        SELECT
            name, type, number,
            arg_min(text, [NOT regexp_matches(text, '\d'), NOT contains(text, ',')])
                FILTER (text <> '' AND TRY_CAST(text AS DOUBLE) IS NULL) AS unread,
            min(text) FILTER (contains(text, '.')) AS dotted,
            bool_and(regexp_full_match(text, '[-+]?([1-9]\d{0,2}(\.\d{3})+|\d{1,3})')) AS grouped,
            bool_or(regexp_full_match(text, '-?\d{3}')) AS hundreds,
            min(text) FILTER (regexp_full_match(text, '-?\d{17,}')) AS long,
            min(text) FILTER (regexp_matches(text, '^\d\d?[-/.]\d\d?[-/.]')) AS day_or_month,
            bool_or(regexp_matches(text, '^(1[3-9]|[23]\d)[-/.]|^\d\d?[-/.](1[3-9]|[23]\d)[-/.]'))
                AS past_twelve
        FROM query_table(cells)
        GROUP BY ALL)
    SELECT bool_and(coalesce(error('het: the column "' || name || '" of ''' || path || ''' ' || CASE
        WHEN number AND type = 'VARCHAR' AND unread IS NOT NULL
            THEN 'is read as text because of ' || _het_string(unread) || '. Likely cause: '
                || _het_text_cause(unread, name) || ', in a view or a CTE'
        WHEN type = 'DOUBLE' AND number AND grouped
            AND (hundreds OR (
                SELECT 2 * count(*) FILTER (contains(line, ';')) > count(*)
                FROM (FROM read_csv(
                    path, columns := {'line': 'VARCHAR'}, delim := chr(1), quote := '',
                    auto_detect := false, strict_mode := false) LIMIT 50)))
            THEN 'has ''' || dotted || ''', where the dot may be a thousands separator. Say which in '
                || 'a view or a CTE: read_csv(path, thousands := ''.'', decimal_separator := '','') '
                || 'if it is, and read_csv(path, sample_size := -1) if it is a decimal point'
        WHEN type = 'DOUBLE' AND NOT number
            THEN 'has the label ''' || long || ''', which a DOUBLE would round. Give read_csv its '
                || 'type, in a view or a CTE'
        WHEN regexp_matches(type, '^(DATE|TIMESTAMP)') AND NOT past_twelve
            THEN 'has ''' || day_or_month || ''', which may start with the day or with the month. '
                || 'Give read_csv its dateformat, in a view or a CTE'
    END), true)) IS NOT false AS sound
    FROM _het_seen;

-- The rows of a delimited file, for a call that reads these `inputs`. It gets the columns that it
-- lacks, so that the complaint can be ours and not the planner's.
CREATE OR REPLACE MACRO _het_delimited(path, inputs) AS TABLE
    FROM query(_het_fill($$
        WITH file_rows AS NOT MATERIALIZED (
            FROM read_csv({path}, sample_size := -1, union_by_name := true)),
        file_text AS NOT MATERIALIZED (
            FROM read_csv({path}, sample_size := -1, union_by_name := true, all_varchar := true)),
        file_padded AS NOT MATERIALIZED (
            FROM file_rows UNION ALL BY NAME SELECT {blanks} WHERE false),
        file_cells AS NOT MATERIALIZED (
            SELECT
                unnest({names}) AS name, unnest([{types}]) AS type, unnest([{numbers}]) AS number,
                trim(unnest([{values}])) AS text
            FROM (FROM file_text UNION ALL BY NAME SELECT {blanks} WHERE false) AS _het_row,
                _het_types('file_padded') AS _het_typed),
        file_check AS MATERIALIZED (
            SELECT sound AND coalesce(error('het: ' || {path} || CASE
                WHEN absent IS NOT NULL THEN ' has no column "' || absent || '"; it has '
                    || found::VARCHAR || '. If those are not its names, a title row, a ragged row '
                    || 'or the delimiter misled the reader: give read_csv the options skip, header '
                    || 'or delim, in a view or a CTE'
                WHEN totals = 1 THEN ' has a row of totals, which would be fitted like any other. '
                    || 'Filter it out, in a view or a CTE'
            END), true) AS sound
            FROM _het_check_cells('file_cells', {path}),
                (SELECT
                    list(column_name) AS found,
                    list(lower(column_name)) AS known,
                    list_filter({names}, lambda n: NOT list_contains(known, lower(n)))[1] AS absent
                FROM (DESCRIBE FROM file_rows)),
                (SELECT count(*) AS totals FROM file_text WHERE regexp_matches(
                    concat_ws(chr(9), *COLUMNS(*)),
                    '(?i)(^|\t)((grand |sub)?totals?|sum):?(\t|$)')))
        FROM file_padded WHERE (FROM file_check)
        $$,
        MAP {
            'path': _het_string(path),
            'names': _het_strings(list_transform(inputs, lambda _in: _in['name'])),
            'numbers': _het_each_input(inputs, '''{3}'' IN (''number'', ''ordering''), '),
            'blanks': _het_join(list_distinct(list_transform(inputs, lambda _in:
                'NULL AS ' || lower(_in['column']))), ', '),
            'types': _het_each_input(inputs, 'typeof(_het_typed.{1}), '),
            'values': _het_each_input(inputs, '_het_row.{1}::VARCHAR, ')
        }));

-- The rows of a table, a view, a CTE or a file.
CREATE OR REPLACE MACRO _het_open(source, inputs) AS TABLE
    FROM query(format(
        CASE
            WHEN NOT _het_is_file(source) THEN 'FROM query_table({0})'
            WHEN regexp_matches(source, '(?i)[.][ct]sv') THEN 'FROM _het_delimited({0}, {1})'
            ELSE 'FROM read_json({0}, sample_size := -1, union_by_name := true)'
        END,
        _het_string(source), _het_inputs_text(inputs)));
