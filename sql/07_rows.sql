-- From the source's columns to the model's rows: types, and the one mask of the rows to use.
--
-- This is the only layer that reads a user's columns. It quotes their names and gives them fixed
-- ones. A column's type is known when the query is planned, so each CASE on it leaves one branch.

CREATE OR REPLACE MACRO _het_is_numeric(type) AS
    regexp_full_match(type, 'U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DECIMAL.[0-9, ]*.')
    OR type IN ('DOUBLE', 'FLOAT', 'BIGNUM', 'BOOLEAN', '"NULL"');

CREATE OR REPLACE MACRO _het_is_temporal(type) AS
    regexp_full_match(type, 'DATE|INTERVAL|TIME|TIME_NS|TIMESTAMP[A-Z_ ]*');

-- A date, a time or a duration in whole microseconds. An infinite one is NULL.
CREATE OR REPLACE MACRO _het_microseconds(value) AS
    CASE
        WHEN typeof(value) = 'INTERVAL' THEN epoch_us(TRY_CAST(value AS INTERVAL))
        WHEN typeof(value) LIKE '%ZONE' THEN epoch_us(TRY_CAST(value AS TIMESTAMPTZ))
        WHEN typeof(value) IN ('TIME', 'TIME_NS') THEN epoch_us(TRY_CAST(value AS TIME))
        ELSE epoch_us(TRY_CAST(value AS TIMESTAMP))
    END;

-- A value as a DOUBLE: dates as days, and other times as seconds. Nanoseconds exceed 2^53, so
-- their whole seconds are split off as integers.
CREATE OR REPLACE MACRO _het_number(value, what) AS
    CASE
        WHEN _het_is_numeric(typeof(value)) THEN TRY_CAST(value AS DOUBLE)
        WHEN NOT _het_is_temporal(typeof(value)) THEN error(format(
            'het: {} is {}, and must be numeric. Parse or cast it, or make a column for each dummy',
            what, typeof(value)))
        WHEN value IS NOT NULL THEN coalesce(
            CASE typeof(value)
                WHEN 'TIMESTAMP_NS' THEN epoch_ns(TRY_CAST(value AS TIMESTAMP_NS)) // 1000000000
                    + epoch_ns(TRY_CAST(value AS TIMESTAMP_NS)) % 1000000000 / 1e9
                ELSE _het_microseconds(value) / CASE typeof(value) WHEN 'DATE' THEN 864e8
                    ELSE 1e6 END
            END,
            'infinity'::DOUBLE)
    END;

-- A value to sort by. Text is refused, as '10/1' would come before '9/1'.
CREATE OR REPLACE MACRO _het_ordering(value, what) AS
    CASE
        WHEN _het_is_numeric(typeof(value)) OR _het_is_temporal(typeof(value))
            OR typeof(value) LIKE 'ENUM(%' THEN value
        ELSE error(format(
            'het: {} is {}, and must be numeric, temporal or an ENUM. Parse or cast it',
            what, typeof(value)))
    END;

-- A value that is only compared with others.
CREATE OR REPLACE MACRO _het_label(value, what) AS value;

-- Whether a value is neither NULL nor NaN.
CREATE OR REPLACE MACRO _het_present(value) AS
    CASE
        WHEN typeof(value) IN ('FLOAT', 'DOUBLE') THEN NOT isnan(TRY_CAST(value AS DOUBLE))
        ELSE value IS NOT NULL
    END;

-- The options that name columns: how each is read, and its name in the rows, with # for its place.
CREATE OR REPLACE MACRO _het_roles() AS [
    ('y', 'number', 'y'),
    ('x', 'number', 'x#'),
    ('weights', 'number', 'weight'),
    ('z', 'number', 'z#'),
    ('omega', 'number', 'omega'),
    ('cluster', 'label', 'cluster#'),
    ('time', 'ordering', 'clock'),
    ('order_by', 'ordering', 'sorter'),
    ('split_by', 'label', 'sorter'),
    ('fit.z', 'number', 'fit_z#'),
    ('fit.time', 'ordering', 'series'),
    ('fit.unit', 'label', 'series')
]::STRUCT(option VARCHAR, reader VARCHAR, alias VARCHAR)[];

-- Each column that a call reads. x1 is kept for the constant.
CREATE OR REPLACE MACRO _het_inputs(options) AS
    list_filter(
        flatten(list_transform(_het_roles(), lambda _role:
            list_transform(options[_role['option']], lambda _input, _index: struct_pack(
                option := _role['option'],
                name := _input,
                reader := _role['reader'],
                alias := replace(_role['alias'], '#', (_index
                    + (_role['option'] = 'x'
                        AND options['intercept'] = ['true'])::INTEGER)::VARCHAR))))),
        lambda _read: _read['name'] <> het_fitted());

-- The text of a query for the rows of `source`:
--     g           the group's key: a struct if there are several columns, and 0 if there is none
--     x1 .. xk, y, weight, and the other columns of _het_roles
--     w           the weight; NULL if the row lacks a value in any column, or has weight 0
--     witness     y, on the rows that are used
--     position    the row's place in the source, if `numbered`
--     original    the source's row, if `whole`
-- A name is first looked up alone, for DuckDB to suggest the nearest if it is wrong. It is read
-- with the table's name, so that it cannot mean anything but a column.
CREATE OR REPLACE MACRO _het_rows_text(source, inputs, keys, intercept, numbered, whole) AS
    _het_fill($$
    SELECT * EXCLUDE (usable), CASE WHEN usable THEN weight END AS w,
        CASE WHEN usable THEN y END AS witness
    FROM (
        SELECT *, weight <> 0 {present} AS usable
        FROM (
            SELECT
                {key} AS g,
                1e0 AS x1,  -- if intercept
                1e0 AS weight,  -- unless weighted
                0e0 AS y,  -- unless answered
                row_number() OVER () AS position,  -- if numbered
                _het_row AS original,  -- if whole
                {columns}
            FROM {source} AS _het_row
            WHERE true OR row(0, {names}) IS NULL))
    $$,
    MAP {
        'source': source,
        'key': CASE len(keys)
            WHEN 0 THEN '0'
            WHEN 1 THEN '_het_row.' || _het_name(keys[1])
            ELSE 'struct_pack(' || _het_join(list_transform(keys, lambda _key, _rank:
                format('key{} := _het_row.{}', _rank, _het_name(_key))), ', ') || ')'
        END,
        'intercept': _het_count(intercept),
        'weighted': _het_count(
            list_contains(list_transform(inputs, lambda _w: _w['alias']), 'weight')),
        'answered': _het_count(list_contains(list_transform(inputs, lambda _y: _y['alias']), 'y')),
        'numbered': _het_count(numbered),
        'whole': _het_count(whole),
        'columns': _het_join(list_transform(inputs, lambda _in: format(
            '_het_{}(_het_row.{}, {}) AS {}',
            _in['reader'],
            _het_name(_in['name']),
            _het_string(
                format('the column "{}" of {}', _in['name'], replace(_in['option'], 'fit.', ''))),
            _in['alias'])), ', '),
        'present': _het_join(list_transform(inputs, lambda _in: CASE _in['reader']
            WHEN 'number' THEN ' AND NOT isnan(' || _in['alias'] || ')'
            ELSE ' AND _het_present(' || _in['alias'] || ')'
        END), ''),
        'names': _het_join(
            list_transform(list_transform(inputs, lambda _in: _in['name']) || keys, lambda _sought:
                _het_name(_sought)) || ['0'],
            ', ')
    });

-- The columns of the rows that an option such as z stands for, with `fitted` for het_fitted().
-- With no names they are the regressors.
CREATE OR REPLACE MACRO _het_variance_columns(names, alias, k, intercept) AS
    CASE
        WHEN len(names) > 0 THEN list_transform(names, lambda _z, _nth:
            CASE WHEN _z = het_fitted() THEN 'fitted' ELSE alias || _nth END)
        ELSE list_transform(range(1 + intercept::INTEGER, k + 1), lambda _x: 'x' || _x)
    END;
