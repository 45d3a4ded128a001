-- From the source's columns to the model's rows: types, and the one mask of the rows to use.
--
-- This is the only layer that reads a user's columns. It quotes their names and gives them fixed
-- ones.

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

-- The text once for each input, with # for its alias, @ for its quoted column, ~ for its
-- description and ^ for its reader.
CREATE OR REPLACE MACRO _het_each_input(inputs, text) AS
    _het_join(
        list_transform(inputs, lambda _in: format(
            text.replace('#', '{0}').replace('@', '{1}').replace('~', '{2}').replace('^', '{3}'),
            _in['alias'],
            _het_name(_in['name']),
            _het_string(
                format('the column "{}" of {}', _in['name'], replace(_in['option'], 'fit.', ''))),
            _in['reader'])),
        '');

-- The `by` columns, in the form of inputs.
CREATE OR REPLACE MACRO _het_key_inputs(keys) AS
    list_transform(keys, lambda _key, _rank:
        struct_pack(option := 'by', name := _key, reader := 'label', alias := 'key' || _rank));

-- The text of a query for the rows of `source`:
--     g           the group's key: a struct if there are several columns, and 0 if there is none
--     x1 .. xk, y, weight, and the other columns of _het_roles
--     x1_rest ..  for each number, the digits that its DOUBLE lacks
--     w           the weight; NULL if the row lacks a value in any column, or has weight 0
--     witness     on the rows that are used, a number that changes with any of their values
--     position    the row's place in the source, if `numbered`
--     original    the source's row, if `whole`
-- `fresh` rows are brought to the units and key types of the relation `model`, and are a `stranger`
-- if a key has no equal there. A name is first looked up alone, for DuckDB to suggest the nearest
-- if it is wrong. It is read with the table's name, so that it cannot mean anything but a column.
-- In the witness, floats count by their size and not their hash: their last digits may vary.
CREATE OR REPLACE MACRO _het_rows_text(
    source, numbers, labels, keys, intercept, numbered, whole, fresh
) AS _het_fill($$
    SELECT
        * EXCLUDE (usable, mark, product),
        CASE WHEN usable THEN weight END AS w,
        CASE WHEN usable THEN
            pow(mark + CASE WHEN product BETWEEN 1e-300 AND 1e300 THEN ln(product) ELSE 0 END, 2)
        END AS witness
    FROM (
        SELECT
            {key} AS g,
            {aliases}
            1e0 AS x1, 0e0 AS x1_rest,  -- if intercept
            1e0 AS weight,  -- unless weighted
            0e0 AS y, 0e0 AS y_rest,  -- unless answered
            position,  -- if numbered
            original,  -- if whole
            false {strangers} AS stranger,  -- if fresh
            weight <> 0 {present} AS usable,
            0e0 {marks} AS mark,
            abs(1e0 {factors}) AS product
        FROM (
            SELECT
                *, {numbers}
                {keys}  -- if fresh
            FROM (
                SELECT
                    row_number() OVER () AS position,  -- if numbered
                    _het_row AS original,  -- if whole
                    {columns}
                FROM {source} AS _het_row
                WHERE true OR row({names} 0) IS NULL)))
    $$,
    MAP {
        'source': source,
        'key': CASE len(keys)
            WHEN 0 THEN '0'
            WHEN 1 THEN 'key1'
            ELSE 'struct_pack(' || _het_each_input(keys, '#, ')[:-3] || ')'
        END,
        'intercept': _het_count(intercept),
        'weighted': _het_count(contains(_het_each_input(numbers, ' # '), ' weight ')),
        'answered': _het_count(contains(_het_each_input(numbers, ' # '), ' y ')),
        'numbered': _het_count(numbered),
        'whole': _het_count(whole),
        'fresh': _het_count(fresh),
        'columns': _het_each_input(
                numbers, '_het_row.@ AS #_raw, _het_time_ticks(_het_row.@) AS #_ticks, ')
            || _het_each_input(labels, '_het_^(_het_row.@, ~) AS #, ')
            || _het_each_input(keys, CASE WHEN fresh
                THEN '_het_row.@ AS #_raw, (SELECT @ FROM model) AS #_model, '
                ELSE '_het_row.@ AS #, ' END),
        'keys': _het_each_input(keys, '_het_same_key(#_raw, #_model, ~) AS #, '),
        'strangers': _het_each_input(keys, ' OR (# IS NULL AND #_raw IS NOT NULL)'),
        'numbers': _het_each_input(numbers, '_het_number(#_raw, #_ticks, ~) ' || CASE WHEN fresh
            THEN '* _het_conversion(typeof(#_raw), _het_unit(typeof((SELECT @ FROM model))), ~) '
            ELSE '' END || 'AS #, '),
        'aliases': _het_each_input(labels, '#, ') || _het_each_input(numbers, CASE WHEN fresh
            THEN '#, CASE WHEN _het_grain(typeof((SELECT @ FROM model))) < 0 '
                || 'THEN _het_remainder(#_raw, #_ticks, #) ELSE 0 END AS #_rest, '
            ELSE '#, _het_remainder(#_raw, #_ticks, #) AS #_rest, ' END),
        'present': _het_each_input(numbers, ' AND NOT isnan(#)')
            || _het_each_input(labels, ' AND _het_present(#)'),
        'marks': CASE WHEN fresh THEN '' ELSE ' + hash(0' || _het_each_input(
                numbers, ', CASE WHEN typeof(#_raw) NOT IN (''FLOAT'', ''DOUBLE'') THEN #_raw END')
            || _het_each_input(labels, ', #') || ') / 1e18' END,
        'factors': _het_each_input(numbers, ' * (# + 0.013717e0)'),
        'names': _het_each_input(numbers || labels || keys, '@, ')
    });

-- The columns of the rows that an option such as z stands for, with `fitted` for het_fitted().
-- With no names they are the regressors.
CREATE OR REPLACE MACRO _het_variance_columns(names, alias, k, intercept) AS
    CASE
        WHEN len(names) > 0 THEN list_transform(names, lambda _z, _nth:
            CASE WHEN _z = het_fitted() THEN 'fitted' ELSE alias || _nth END)
        ELSE list_transform(range(1 + intercept::INTEGER, k + 1), lambda _x: 'x' || _x)
    END;
