-- The terms of a stored formula. Each name is parsed once into a program, which runs on a stack for
-- each row. No stored text is run as SQL.

-- What a step can do. It is [its place here, a column, a number, the input, an offset].
CREATE OR REPLACE MACRO _het_operations() AS '[
    column, number, scale, +, -, *, /, **, negate,
    log, log2, log10, log1p, exp, sqrt, abs, square, sin, cos, tan, arcsinh, floor, ceil]'::VARCHAR[];

-- The text with # for what stands within brackets, so that only its outermost operators show.
CREATE OR REPLACE MACRO _het_outline(text) AS
    array_to_string(list_transform(string_split(text, ''), lambda _letter, _nth: CASE
        WHEN len(regexp_replace(text[:_nth - 1], '[^(\[]', '', 'g'))
            > len(regexp_replace(text[:_nth], '[^)\]]', '', 'g')) THEN '#'
        ELSE _letter
    END), '');

-- A name in which the quoted ones among `reads` stand as $1, $2 and so on.
CREATE OR REPLACE MACRO _het_unquoted(name, reads) AS
    list_reduce(reads, lambda _so_far, _read: list_transform(
        ['$' || list_position(reads, _read)], lambda _token: replace(replace(replace(
            _so_far, '`' || _read || '`', _token), 'Q(''' || _read || ''')', _token),
            'Q("' || _read || '")', _token))[1], name);

CREATE OR REPLACE MACRO _het_quoted_read(text, reads) AS
    reads[TRY_CAST(regexp_extract(text, '^\$(\d+)$', 1) AS INTEGER)];

-- An option of a call, by its name or by its place among those after the first.
CREATE OR REPLACE MACRO _het_argument(options, name, place) AS coalesce(
    split_part(list_filter(options, lambda _option: starts_with(_option, name || '='))[1], '=', 2),
    CASE WHEN NOT contains(options[place], '=') THEN options[place] END, '');

-- The unit of a column that a formula read, from Polars' name of its type.
CREATE OR REPLACE MACRO _het_read_unit(type) AS
    CASE
        WHEN type IN ('Date', 'Time') THEN lower(type)
        WHEN type LIKE '["Duration"%' THEN 'duration'
        WHEN type LIKE '["Datetime"%null]' THEN 'timestamp'
        WHEN type LIKE '["Datetime"%' THEN 'instant'
        ELSE 'number'
    END;

-- The tree of each input that is a formula's and no column. A part that is the name of a column is
-- read from it. Sorted by `path`, the operands come before their operation.
CREATE OR REPLACE MACRO _het_trees(inputs_in) AS TABLE
    WITH RECURSIVE _het_formulas AS MATERIALIZED (
        SELECT
            i, reads, read_types, types, usable, any_read,
            list_transform([name] || usable, lambda text: _het_unquoted(text, any_read)) AS texts
        FROM query_table(inputs_in)
        WHERE origin = 'formula' AND place IS NULL AND levels IS NULL
            AND role NOT IN ('absorbed', 'key')),
    _het_nodes_of AS (
        SELECT
            i, '' AS path, NULL::VARCHAR AS text, NULL::BIGINT AS place, NULL::VARCHAR AS operation,
            texts[:1] AS operands, NULL::VARCHAR[] AS options
        FROM _het_formulas
        UNION ALL
        SELECT
            i, path, text, place,
            CASE
                WHEN place IS NOT NULL THEN 'column'
                WHEN is_number THEN 'number'
                WHEN sign <> '' THEN sign
                WHEN text LIKE '-%' THEN 'negate'
                WHEN text LIKE '+%' THEN 'I'
                WHEN called IN ('center', 'standardize') THEN 'scale'
                WHEN called = 'power' THEN '**'
                WHEN text LIKE '%)' THEN called
            END,
            CASE
                WHEN place IS NOT NULL OR is_number THEN []
                WHEN sign <> '' THEN [text[:len(before)], text[len(before || sign) + 3:]]
                WHEN text[1] IN ('-', '+') THEN [text[2:]]
                WHEN text LIKE '%)' THEN arguments[:1 + (called = 'power')::INTEGER]
            END,
            arguments[2:]
        FROM (
            SELECT
                *,
                -- A column that the model read stands in its formula only as a plain or quoted name.
                CASE
                    WHEN _het_quoted_read(text, any_read) IS NOT NULL
                        THEN list_position(usable, lower(_het_quoted_read(text, any_read)))
                    WHEN regexp_full_match(text, '[\pL_][\pL\pN\pM_]*')
                        OR NOT (is_number OR list_contains(any_read, text))
                        THEN list_position(list_transform(texts[2:], lambda name: lower(name)),
                            lower(text))
                END AS place,
                CASE WHEN before <> '' THEN split_part(outline[len(before) + 2:], ' ', 1) END AS sign,
                regexp_replace(split_part(text, '(', 1), '^(np|numpy)\.', '') AS called,
                list_transform(pieces, lambda piece, nth: right(
                    inside[:len(array_to_string(pieces[:nth], ', '))], len(piece))) AS arguments
            FROM (
                -- It is split at the operator that binds least.
                SELECT *, regexp_extract(outline, CASE
                    WHEN regexp_matches(outline, ' ([<>=!&|%]+|//) ') THEN '^(.*) ([<>=!&|%]+|//) '
                    WHEN regexp_matches(outline, ' [-+] ') THEN '^(.*) [-+] '
                    WHEN regexp_matches(outline, ' [*/] ') THEN '^(.*) [*/] '
                    ELSE '^([^-+].*?) \*\* '
                END, 1) AS before
                FROM (
                    SELECT
                        *, regexp_full_match(text, '[\d.]+(e[-+]?\d+)?') AS is_number,
                        _het_outline(text) AS outline, text[strpos(text, '(') + 1:-2] AS inside,
                        string_split(_het_outline(inside), ', ') AS pieces
                    FROM (
                        SELECT i, path || unnest(range(len(operands))) AS path, unnest(operands) AS text
                        FROM _het_nodes_of)))
            JOIN _het_formulas USING (i)))
    SELECT
        i, path || '~' AS path, text, place, operation, options, any_read,
        CASE WHEN place IS NOT NULL THEN _het_conversion(
            types[place],
            _het_read_unit(read_types[list_position(
                list_transform(reads, lambda name: lower(name)), usable[place])]),
            'the column "' || usable[place] || '"') END AS conversion
    FROM _het_nodes_of JOIN _het_formulas USING (i)
    WHERE path <> '';

-- For each such input:
--     steps      its program. `scale` finds its numbers at an offset among those that the input learned
--     leaves     the places of the columns that it reads
--     unknown    a part that is neither a column nor arithmetic that is known here
--     recipe     if it is a basis, its `kind` and `options`, how many numbers come `before` its own,
--                and the column that it is `of`, if it is of one
CREATE OR REPLACE MACRO _het_programs(inputs_in) AS TABLE
    WITH _het_placed AS (
        SELECT
            *,
            operation IN ('poly', 'bs', 'ns', 'cr') AS is_basis,
            list_position(_het_operations(), operation) AS code,
            lag(CASE WHEN conversion = 1 THEN place END) OVER (PARTITION BY i ORDER BY path ASC)
                AS operand,
            min(path) FILTER (operation = 'scale') OVER (PARTITION BY i, text) AS learner
        FROM _het_trees(inputs_in))
    SELECT
        i,
        coalesce(list([code, coalesce(place, operand),
            coalesce(conversion, TRY_CAST(text AS DOUBLE)), i, 4 * nth - 4]
            ::DOUBLE[] ORDER BY path ASC) FILTER (code IS NOT NULL), []) AS steps,
        list(place) AS leaves,
        arg_min(coalesce(_het_quoted_read(text, any_read), text), path)
            FILTER (code IS NULL AND (is_basis OR operation IN ('I', '')) IS NOT true) AS unknown,
        any_value(struct_pack(kind := operation, options, before := 4 * learners, "of" := operand))
            FILTER (is_basis) AS recipe
    FROM (
        SELECT
            *,
            dense_rank() OVER (PARTITION BY i ORDER BY learner ASC NULLS LAST) AS nth,
            count(DISTINCT learner) OVER (PARTITION BY i) AS learners
        FROM _het_placed)
    GROUP BY i;

-- A value less the origin that a transform learned, and 0 within its radius.
CREATE OR REPLACE MACRO _het_from_origin(value, rest, origin, radius) AS
    list_transform([value - origin + coalesce(rest, 0)], lambda _u:
        CASE WHEN abs(_u) <= radius THEN 0 ELSE _u END)[1];

CREATE OR REPLACE MACRO _het_logarithm(value) AS
    CASE WHEN value = 0 THEN '-inf'::DOUBLE ELSE _het_ln(value) END;

-- What a program leaves on the stack, with NaN for what has no value.
CREATE OR REPLACE MACRO _het_run_program(program, cells, learned) AS
    list_reduce(program, lambda _stack, _step: list_transform([_stack[-1]], lambda _top: list_append(
        _stack[:len(_stack) - CASE WHEN _step[1] < 3 THEN 0 WHEN _step[1] BETWEEN 4 AND 8 THEN 2
            ELSE 1 END],
        coalesce(CASE _het_operations()[_step[1]::INTEGER]
            WHEN 'column' THEN cells[_step[2]::INTEGER].number * _step[3]
            WHEN 'number' THEN _step[3]
            WHEN 'scale' THEN list_transform([learned[_step[4]::INTEGER][_step[5]::INTEGER + 1:]],
                lambda _own:
                (_het_from_origin(_top, cells[_step[2]::INTEGER].rest, _own[1], _own[2]) - _own[3])
                / nullif(_own[4], 0))[1]
            WHEN '+' THEN _stack[-2] + _top
            WHEN '-' THEN _stack[-2] - _top
            WHEN '*' THEN _stack[-2] * _top
            WHEN '/' THEN coalesce(_stack[-2] / nullif(_top, 0), _stack[-2] * 'inf'::DOUBLE)
            WHEN '**' THEN CASE WHEN (_stack[-2] <> 0 OR _top >= 0) AND NOT isnan(_stack[-2] + _top)
                THEN pow(_stack[-2], _top) END
            WHEN 'negate' THEN -_top
            WHEN 'log' THEN _het_logarithm(_top)
            WHEN 'log2' THEN _het_logarithm(_top) / ln(2)
            WHEN 'log10' THEN _het_logarithm(_top) / ln(10)
            WHEN 'log1p' THEN CASE WHEN abs(_top) < 1 THEN _het_log1p(_top)
                ELSE _het_logarithm(1 + _top) END
            WHEN 'exp' THEN exp(_top)
            WHEN 'sqrt' THEN _het_sqrt(_top)
            WHEN 'abs' THEN abs(_top)
            WHEN 'square' THEN _top * _top
            WHEN 'sin' THEN sin(_het_finite(_top))
            WHEN 'cos' THEN cos(_het_finite(_top))
            WHEN 'tan' THEN tan(_het_finite(_top))
            WHEN 'arcsinh' THEN asinh(_top)
            WHEN 'floor' THEN floor(_top)
            WHEN 'ceil' THEN ceil(_top)
        END, 'nan')))[1], []::DOUBLE[]);
