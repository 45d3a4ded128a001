-- A source that is the path of a text file.
--
-- DuckDB guesses a file's types from its first rows, and rounds a later decimal to fit them. So the
-- whole file decides here. Its text is also checked for what a guess would misread.

-- A text file's last extension but for that of its compression, or '' for another source.
CREATE OR REPLACE MACRO _het_file_kind(source) AS
    lower(regexp_extract(source, '(?i)[.]([ct]sv|(nd)?jsonl?)([.](gz|zst))?([?].*)?$', 1));

-- Why some text is no number, and the option of read_csv or the step that reads it. Only text with
-- no value in it may be called missing.
CREATE OR REPLACE MACRO _het_text_cause(text, name) AS
    CASE
        WHEN lower(text) = lower(name) THEN 'the header is repeated. Remove those rows'
        WHEN regexp_full_match(text, '#[A-Z][A-Z/0_]*[!?]?|Err:\d+')
            THEN 'the error value of a spreadsheet''s formula. Mend the cell, or if it has no value, '
                || 'read the file with read_csv(path, nullstr := ['''', ' || _het_string(text) || '])'
        WHEN regexp_matches(text, '[０-９]')
            THEN 'full-width digits. Turn them into plain ones with '
                || 'translate(text, ''０１２３４５６７８９．－'', ''0123456789.-''), and cast'
        WHEN regexp_matches(text, '[^\PN0-9²³]')
            THEN 'digits of another script, or a fraction. Turn them into 0 to 9 with translate() or '
                || 'replace(), and cast'
        WHEN regexp_full_match(text, '-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?')
            THEN 'a thousands separator, or a decimal comma. Read the file with '
                || 'read_csv(path, thousands := '','') or read_csv(path, decimal_separator := '','')'
        WHEN regexp_full_match(text, '[-+]?[\d.]*,\d+([eE][-+]?\d+)?')
            THEN 'a decimal comma. Read the file with read_csv(path, decimal_separator := '',''), '
                || 'and add thousands := ''.'' if it has those'
        WHEN regexp_matches(text, '[−–]\d') THEN 'a Unicode minus. Replace it with ''-'', and cast'
        WHEN NOT regexp_matches(text, '\d')
            THEN 'a missing marker, a row of units or notes, or a categorical, which is given as '
                || 'het_category(name, levels). For a marker, read '
                || 'the file with read_csv(path, nullstr := ['''', ' || _het_string(text) || '])'
        WHEN regexp_matches(text, '(?i)\d[-/.:]\d+[-/.:]\d|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)'
            || '(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\b')
            THEN 'a date in a form that was not recognised. Give read_csv its dateformat'
        WHEN regexp_matches(text, '^(\pL*\p{Ll}\.?\s+|[<>~≈≤≥]=?\s*)+[-+]?\d|\d\s*(-|to)\s*\d')
            THEN 'a remark, a bound or a range, and so no exact value. Decide what it stands for, '
                || 'take that with replace() or regexp_extract(), and cast'
        ELSE 'a currency, a unit, brackets or a thousands separator. Remove it with replace(), and cast'
    END;

-- One row, unless the columns `names` cannot be trusted. `cells` has a row for each of their values,
-- with its column's `name`, guessed `type`, whether it must be a `number`, whether it is the `response`,
-- the `place` of its row, and its `text`.
CREATE OR REPLACE MACRO _het_check_cells(cells, path) AS TABLE
    WITH _het_seen AS (
        SELECT
            name, type, number, count(text) AS filled, count(TRY_CAST(text AS DOUBLE)) AS parsed,
            count(DISTINCT text) FILTER (NOT regexp_matches(text, '\pN')) AS words,
            bool_and(regexp_full_match(text, '(\d?\pL[\pL\d_-]*)?')) AS coded,
            arg_min(text, [NOT regexp_matches(text, '\pN'), NOT contains(text, ',')])
                FILTER (text <> '' AND TRY_CAST(text AS DOUBLE) IS NULL) AS unread,
            min(text) FILTER (contains(text, '.')) AS dotted,
            bool_and(regexp_full_match(text, '[-+]?([1-9]\d{0,2}(\.\d{3})+|\d{1,3})')) AS grouped,
            bool_or(regexp_full_match(text, '-?\d{3}')) AS hundreds,
            min(text) FILTER (regexp_full_match(text, '-?\d{17,}')) AS long,
            list(DISTINCT text) FILTER (type = 'DOUBLE' AND NOT number
                AND regexp_full_match(text, '\d+\.\d*[1-9]0*')) AS codes,
            min(text) FILTER (regexp_matches(text, '^\d\d?[-/.]\d\d?[-/.]')) AS day_or_month,
            bool_or(regexp_matches(text, '^(1[3-9]|[23]\d)[-/.]|^\d\d?[-/.](1[3-9]|[23]\d)[-/.]'))
                AS past_twelve
        FROM query_table(cells)
        GROUP BY ALL)
    SELECT bool_and(coalesce(error('het: the column "' || name || '" of ''' || path || ''' ' || CASE
        WHEN number AND type = 'VARCHAR' AND 2 * parsed < filled
            AND (words > 2 OR (parsed = 0 AND (words > 1 OR coded)))
            THEN 'is text, such as ' || _het_string(unread) || '. If it is categorical, give '
                || 'het_category(' || _het_string(name) || ', levels) in its place, with a list of '
                || 'the levels or the most that there can be; if not, parse it in a view or a CTE'
        WHEN number AND type = 'VARCHAR' AND unread IS NOT NULL
            THEN 'is read as text because of ' || _het_string(unread) || '. Likely cause: '
                || _het_text_cause(unread, name) || ', in a view or a CTE'
        WHEN number AND type = 'VARCHAR' AND filled > 0
            THEN 'is read as text because of a cell of spaces, or zeros that lead a number. Cast it '
                || 'with nullif(trim(text), '''')::DOUBLE, in a view or a CTE'
        WHEN type = 'DOUBLE' AND number AND grouped
            AND (hundreds OR (
                SELECT 2 * count(*) FILTER (contains(line, ';')) > count(*)
                FROM (FROM read_csv(
                    path, columns := {'line': 'VARCHAR'}, delim := chr(1), quote := '',
                    auto_detect := false, strict_mode := false) LIMIT 50)))
            THEN 'has ''' || dotted || ''', where the dot may be a thousands separator. Say which in '
                || 'a view or a CTE: read_csv(path, thousands := ''.'', decimal_separator := '','') '
                || 'if it is, and read_csv(path, sample_size := -1) if it is a decimal point'
        WHEN len(codes) > list_unique(codes::DOUBLE[])
            THEN 'has labels such as ''1.1'' and ''1.10'', which a DOUBLE would make one. Give read_csv '
                || 'its type, in a view or a CTE'
        WHEN type = 'DOUBLE' AND NOT number
            THEN 'has the label ''' || long || ''', which a DOUBLE would round. Give read_csv its '
                || 'type, in a view or a CTE'
        WHEN regexp_matches(type, '^(DATE|TIMESTAMP)') AND NOT past_twelve
            THEN 'has ''' || day_or_month || ''', which may start with the day or with the month. '
                || 'Give read_csv its dateformat, in a view or a CTE'
    END), true)) IS NOT false AS sound
    FROM _het_seen;

-- Whether one of those `cells`' rows holds the sums of others: in all of two or more columns of numbers,
-- or in a response that is never negative, where a total may have been rounded. It is the first row, or
-- one of a footer of up to four, in which the others may be means or counts. Subtotals double the sum.
CREATE OR REPLACE MACRO _het_has_totals(cells) AS TABLE
    WITH _het_columns AS (
        SELECT
            response, sum(amount) AS total, min(amount) AS least_value, count(*) AS filled,
            count(*) FILTER (amount <> 0) AS nonzero,
            arg_max([amount, place], place, 4) AS footer, arg_min([amount, place], place) AS head
        FROM (SELECT *, _het_finite(TRY_CAST(text AS DOUBLE)) AS amount FROM query_table(cells))
        WHERE number AND amount IS NOT NULL
        GROUP BY name, response),
    -- Row `nth` from the end, or 0 for the first, against the sum of all but `apart` rows.
    _het_candidates AS (
        SELECT
            response, least_value, nth, apart, times, filled - apart AS summed,
            nonzero - apart AS varied, coalesce(footer[nth], head) AS cell, cell[1] AS value,
            abs(times * value - total + CASE nth WHEN 0 THEN value
                ELSE list_sum(list_transform(footer[:apart], lambda _last: _last[1])) END) AS gap
        FROM _het_columns, (
            SELECT unnest([0, 1, 1, 1, 2, 1, 2, 3, 1, 2, 3, 4]) AS nth,
                unnest([1, 1, 1, 2, 2, 3, 3, 3, 4, 4, 4, 4]) AS apart, coalesce(unnest([1, 2]), 1) AS times))
    SELECT coalesce(bool_or(is_total), false) AS has_totals
    FROM (
        SELECT
            (count(*) FILTER (value <> 0 AND varied > 1) > 1 AND min(cell[2]) = max(cell[2])
                AND bool_and(summed > 2 * greatest(apart, times * times) AND gap <= 1e-9 * abs(value)))
            OR bool_or(response AND least_value >= 0 AND times = 1 AND varied > 4 * least(apart, 2)
                AND gap <= 1e-3 * value) AS is_total
        FROM _het_candidates
        GROUP BY nth, apart, times);

-- The rows of a delimited file, for a call that reads these `inputs`. It gets the columns that it
-- lacks, so that the complaint can be ours and not the planner's. `texts` is an expression for the
-- names, in lower case, of those that may be text though their reader is that of numbers.
--
-- DuckDB's reader can skip a title or a line of spaces, but not with the same options. So a file is
-- opened both ways, and the way that finds the columns is read. That leaves stray columns, which a
-- call that gives `whole` rows cannot have. The fields of every line show that none was lost.
CREATE OR REPLACE MACRO _het_delimited(path, inputs, whole, texts) AS TABLE
    FROM query(_het_fill($$
        WITH file_titled AS NOT MATERIALIZED (FROM read_csv({path}, {how}, sample_size := -1)),
        file_spaced AS NOT MATERIALIZED (
            FROM read_csv({path}, {how}, sample_size := -1, ignore_errors := true)  -- unless whole
            FROM file_titled  -- if whole
        ),
        file_lines AS NOT MATERIALIZED (FROM read_csv(
            {path}, {how}, sample_size := -1, all_varchar := true, null_padding := true,
            nullstr := chr(1), comment := '', parallel := false)),
        file_columns AS MATERIALIZED (
            SELECT
                len(list_filter(titled, lambda n: list_contains(wanted, lower(n))))
                    < len(list_filter(spaced, lambda n: list_contains(wanted, lower(n)))) AS has_spaces,
                CASE WHEN has_spaces THEN spaced ELSE titled END AS found,
                list_transform(found, lambda n: lower(n)) AS known,
                list_filter({names}, lambda n: NOT list_contains(known, lower(n)))[1] AS absent
            FROM (SELECT list_transform({names}, lambda n: lower(n)) AS wanted),
                (SELECT list(column_name) AS titled FROM (DESCRIBE FROM file_titled)),
                (SELECT list(column_name) AS spaced FROM (DESCRIBE FROM file_spaced))),
        file_rows AS NOT MATERIALIZED (
            FROM file_titled WHERE (SELECT NOT has_spaces FROM file_columns)
            UNION ALL BY NAME FROM file_spaced  -- unless whole
            WHERE (SELECT has_spaces FROM file_columns)  -- unless whole
            UNION ALL BY NAME SELECT {blanks} WHERE false),
        file_text AS NOT MATERIALIZED (
            FROM read_csv({path}, {how}, sample_size := -1, all_varchar := true)
            WHERE (SELECT NOT has_spaces FROM file_columns)
            UNION ALL BY NAME FROM file_lines WHERE (SELECT has_spaces FROM file_columns)
            UNION ALL BY NAME SELECT {blanks} WHERE false),
        file_cells AS NOT MATERIALIZED (
            SELECT
                * REPLACE (number AND NOT list_contains({texts}, lower(name)) AS number)
            FROM (
                SELECT
                    unnest({names}) AS name, unnest([{types}]) AS type, unnest([{numbers}]) AS number,
                    unnest([{responses}]) AS response, _het_place AS place,
                    nullif(trim(unnest([{values}])), '') AS text
                FROM (SELECT *, row_number() OVER () AS _het_place FROM file_text) AS _het_row,
                    _het_types('file_rows') AS _het_typed)),
        file_shape AS (
            SELECT
                count(*) FILTER (NOT blank) AS filled,
                count(*) FILTER (blank AND fields[1] IS NOT NULL) AS blanks,
                min(line) FILTER (list_count(fields[len(found) + 1:]) > 0) AS long,
                -- A delimiter may end every row.
                bool_and(fields[len(found) + 1:] IS NOT DISTINCT FROM ['']) FILTER (NOT blank)
                    AS all_end,
                min(regexp_extract(line, '[\r\n](.*)', 1)) FILTER (len(found) > 1
                    AND len(regexp_extract_all(
                    regexp_extract(line, '[\r\n](.*)[\r\n]', 1), '[,;|\t]\S')) >= len(found) - 1)
                        AS swallowed,
                count(*) FILTER (regexp_matches(line, '^#\S.*\t')) AS marked,
                count(*) FILTER (regexp_matches(line, '(?i)(^|\t)((grand |sub)?totals?|sum):?(\t|$)'))
                    AS totals
            FROM (
                SELECT
                    [*COLUMNS(*)] AS fields, concat_ws(chr(9), *COLUMNS(*)) AS line,
                    regexp_full_match(line, '\s*') AS blank
                FROM file_lines),
                file_columns),
        file_check AS MATERIALIZED (
            SELECT _het_unless(sound, {path} || CASE
                WHEN absent IS NOT NULL AND blanks > 0 AND {whole} = 1
                    THEN ' has a line of spaces, which hides its columns. Remove it, or read the '
                    || 'file with read_csv(path, ignore_errors := true), in a view or a CTE'
                WHEN absent IS NOT NULL THEN ' has no column "' || absent || '"; it has '
                    || found::VARCHAR || '. If those are not its names, a title row, a ragged row '
                    || 'or the delimiter misled the reader: give read_csv the options skip, header '
                    || 'or delim, in a view or a CTE'
                WHEN long IS NOT NULL AND NOT all_end
                    THEN ' has a ragged row, with more fields than the header: '
                    || _het_string(replace(long, chr(9), ' | '))
                        || '. Quote a value that holds the delimiter'
                WHEN has_spaces AND filled > (
                    SELECT count(*) FROM file_spaced WHERE concat(*COLUMNS(*)) SIMILAR TO '(?s).*\S.*')
                    THEN ' has a ragged row, with fewer fields than the header. If the rest are '
                    || 'missing, read it with read_csv(path, null_padding := true), in a view or a CTE'
                WHEN swallowed IS NOT NULL THEN ' has a quote that runs over what look like other rows, '
                    || 'such as ' || _het_string(swallowed)
                        || '. Give read_csv its quote, in a view or a CTE'
                WHEN marked > (SELECT count(*) FROM file_text WHERE concat(*COLUMNS(*)) LIKE '#%')
                    THEN ' has rows that start with #, which would be skipped as comments. Give '
                    || 'read_csv the option comment, in a view or a CTE'
                WHEN totals = 1 OR (FROM _het_has_totals('file_cells'))
                    THEN ' has a row of totals, which would be fitted like any other. Filter it out in '
                    || 'a view or a CTE, or if it only looks like one, read the whole file there'
            END) AS sound
            FROM _het_check_cells('file_cells', {path}), file_columns, file_shape)
        FROM file_rows WHERE (FROM file_check)
        $$,
        MAP {
            'path': _het_string(path),
            'whole': _het_flag(whole),
            'texts': texts,
            'responses': _het_each_input(inputs, '''{0}'' = ''y'', '),
            -- These take any mixture of line ends.
            'how': 'union_by_name := true, strict_mode := false, new_line := ''\n''',
            'names': _het_strings(list_transform(inputs, lambda _in: _in['name'])),
            'numbers': _het_each_input(inputs, '''{3}'' IN (''number'', ''ordering''), '),
            'blanks': _het_join(list_distinct(list_transform(inputs, lambda _in:
                'NULL AS ' || lower(_in['column']))), ', '),
            'types': _het_each_input(inputs, 'typeof(_het_typed.{1}), '),
            'values': _het_each_input(inputs, '_het_row.{1}::VARCHAR, ')
        }));

-- The rows of a table, a view, a CTE or a file.
CREATE OR REPLACE MACRO _het_open(source, inputs, whole := false, texts := '[]::VARCHAR[]') AS TABLE
    FROM query(format(
        CASE
            WHEN _het_file_kind(source) = '' THEN 'FROM query_table({0})'
            WHEN _het_file_kind(source) LIKE '_sv' THEN 'FROM _het_delimited({0}, {1}, {2}, {3})'
            ELSE 'FROM read_json({0}, sample_size := -1, union_by_name := true)'
        END,
        _het_string(source), _het_inputs_text(inputs), whole, _het_string(texts)));
