-- From the source's columns to the model's rows: types, and the one mask of the rows to use.
--
-- This is the only layer that reads a user's columns. It quotes their names and gives them fixed
-- ones.

-- Whether an entry of x or z is a category, or holds the place of one of its further dummies.
CREATE OR REPLACE MACRO _het_is_category(name) AS
    name[:15] IN ('__het_contrast ', '__het_category ');

CREATE OR REPLACE MACRO _het_further_dummy() AS '__het_dummy';

-- A category's column, the most levels that it can have, and then those that were listed.
CREATE OR REPLACE MACRO _het_category_parts(name) AS
    CASE WHEN _het_is_category(name) THEN TRY_CAST(name[16:] AS VARCHAR[]) END;

-- Each column that a call reads, by the options whose rule is "<reader> AS <alias>". The reader is
-- key, number, label or ordering, and # is the column's place. x1 is kept for the constant. A
-- category is read as a label, under the alias of its first dummy and then _level.
CREATE OR REPLACE MACRO _het_inputs(options, rules) AS
    flatten(list_transform(
        list_filter(map_entries(rules), lambda _ruled: _ruled['value'] LIKE '% AS %'),
        lambda _role: list_transform(
            list_filter(
                list_transform(options[_role['key']], lambda _input, _index: struct_pack(
                    given := _input,
                    name := coalesce(_het_category_parts(_input)[1], _input),
                    place := _index + (_role['key'] = 'x'
                        AND options['intercept'] = ['true'])::INTEGER)),
                lambda _read: _read['given'] NOT IN (het_fitted(), _het_further_dummy())),
            lambda _one: MAP {
                'option': _role['key'],
                'given': _one['given'],
                'name': _one['name'],
                'column': _het_name(_one['name']),
                'what': _het_string(concat(
                    'the column "', _one['name'], '" of ', replace(_role['key'], 'fit.', ''))),
                'reader': CASE WHEN _one['name'] = _one['given']
                    THEN split_part(_role['value'], ' ', 1) ELSE 'label' END,
                'alias': replace(split_part(_role['value'], ' ', 3), '#', _one['place']::VARCHAR)
                    || CASE WHEN _one['name'] = _one['given'] THEN '' ELSE '_level' END
            })));

-- Those of some options.
CREATE OR REPLACE MACRO _het_inputs_of(inputs, options) AS
    list_filter(inputs, lambda _needed: list_contains(options, _needed['option']));

-- The inputs as a literal.
CREATE OR REPLACE MACRO _het_inputs_text(inputs) AS
    _het_string(inputs) || '::MAP(VARCHAR, VARCHAR)[]';

-- The text once for each input, or for those that a `reader` matches: {0} is its alias, {1} its
-- quoted column, {2} its description and {3} its reader.
CREATE OR REPLACE MACRO _het_each_input(inputs, text, reader := '') AS
    _het_join(
        list_transform(inputs, lambda _in: CASE WHEN regexp_matches(_in['reader'], reader)
            THEN format(text, _in['alias'], _in['column'], _in['what'], _in['reader']) END),
        '');

-- The rows of `source`:
--     g           the group's key: a struct if there are several columns, and 0 if there is none
--     x1 .. xk, y, weight, and the other aliases of the options' rules
--     x1_rest ..  for each number, the digits that its DOUBLE lacks
--     copies      how many equal rows it stands for
--     effects_leverage    0, until effects are absorbed
--     w           the weight; NULL if the row lacks a value in any column, or has weight 0
--     witness     on the rows that are used, a number that changes with any of their values
--     position    the row's place in the source, if `numbered`
--     original    the source's row, if `whole`
-- `fresh` rows are brought to the units and key types of the relation `model`, and are a `stranger`
-- if a key has no equal there. A name is first looked up alone, for DuckDB to suggest the nearest
-- if it is wrong. It is read with the table's name, so that it cannot mean anything but a column.
-- In the witness, floats count by their size and not their hash: their last digits may vary.
CREATE OR REPLACE MACRO _het_rows(source, inputs, intercept, numbered, whole, fresh) AS TABLE
    FROM query(list_transform([inputs], lambda _inputs: _het_fill($$
        SELECT
            * EXCLUDE (usable, product, mark),
            0e0 AS effects_leverage,
            CASE WHEN usable THEN weight END AS w,
            CASE WHEN usable THEN mark * mark END AS witness
        FROM (
            SELECT
                0 AS g,  -- unless keys
                key1 AS g,  -- if one_key
                struct_pack({key_names}) AS g,  -- if several_keys
                {label_names} {number_names}
                1e0 AS x1, 0e0 AS x1_rest,  -- if intercept
                1e0 AS weight,  -- unless weighted
                1e0 AS copies,  -- unless counted
                0e0 AS y, 0e0 AS y_rest,  -- if fresh
                position,  -- if numbered
                original,  -- if whole
                false {keys: OR (key# IS NULL AND key#_raw IS NOT NULL)} AS stranger,  -- if fresh
                weight <> 0 AND copies <> 0 {numbers_present} {labels_present} AS usable,
                abs(1e0 {factors}) AS product,
                hash({label_names} {exact} 0) / 1e18 + ln(least(product + 1e-300, 1e300)) AS mark
            FROM (
                SELECT
                    *,
                    {numbers}  -- unless fresh
                    {keys: key#_raw AS key#,}  -- unless fresh
                    {converted}  -- if fresh
                    {same_keys}  -- if fresh
                FROM (
                    SELECT
                        row_number() OVER () AS position,  -- if numbered
                        _het_row AS original,  -- if whole
                        {models}  -- if fresh
                        {raw} {ticks} {labels}
                    FROM {source} AS _het_row
                    WHERE true OR row({names} 0) IS NULL)))
        $$,
        map_concat(
            map_from_entries(list_transform(
                [
                    ['names', '', '{1}, '],
                    ['raw', 'number|key', '_het_row.{1} AS {0}_raw, '],
                    ['models', 'number|key', '(SELECT {1} FROM model) AS {0}_model, '],
                    ['ticks', 'number', '_het_time_ticks(_het_row.{1}) AS {0}_ticks, '],
                    ['labels', 'label|order', '_het_{3}(_het_row.{1}, {2}) AS {0}, '],
                    ['numbers', 'number', '_het_number({0}_raw, {0}_ticks, {2}) AS {0}, '],
                    ['converted', 'number', '_het_number({0}_raw, {0}_ticks, {2}) * _het_conversion(
                        typeof({0}_raw), _het_unit(typeof({0}_model)), {2}) AS {0}, '],
                    ['same_keys', 'key', '_het_same_key({0}_raw, {0}_model, {2}) AS {0}, '],
                    ['label_names', 'label|order', '{0}, '],
                    ['number_names', 'number', CASE WHEN fresh
                        THEN '{0}, CASE WHEN _het_grain(typeof({0}_model)) >= 0 THEN 0
                            ELSE _het_remainder({0}_raw, {0}_ticks, {0}) END AS {0}_rest, '
                        ELSE '{0}, _het_remainder({0}_raw, {0}_ticks, {0}) AS {0}_rest, ' END],
                    ['numbers_present', 'number', ' AND NOT isnan({0})'],
                    ['labels_present', 'label|order', ' AND _het_present({0})'],
                    ['exact', 'number', 'CASE WHEN NOT _het_is_float({0}_raw) THEN {0}_raw END, '],
                    ['factors', 'number', ' * ({0} + 0.013717e0)']
                ],
                lambda _part: (_part[1], _het_each_input(_inputs, _part[3], _part[2])))),
            list_transform(
                [list_transform(_inputs, lambda _one: _one['alias'])],
                lambda _aliases: MAP {
                    'keys': len(list_filter(_aliases, lambda _alias: _alias LIKE 'key%')),
                    'several_keys': list_contains(_aliases, 'key2')::INTEGER,
                    'one_key': (list_contains(_aliases, 'key1')
                        > list_contains(_aliases, 'key2'))::INTEGER,
                    'weighted': list_contains(_aliases, 'weight')::INTEGER,
                    'counted': list_contains(_aliases, 'copies')::INTEGER,
                    'intercept': intercept::INTEGER,
                    'numbered': numbered::INTEGER,
                    'whole': whole::INTEGER,
                    'fresh': fresh::INTEGER
                })[1]::MAP(VARCHAR, VARCHAR),
            MAP {'source': source, 'key_names': _het_each_input(_inputs, ', {0}', 'key')[3:]})))[1]);

-- The columns of the rows that an option such as z stands for, with `fitted` for het_fitted().
-- With no names they are the regressors. The list is given as a literal.
CREATE OR REPLACE MACRO _het_variance_columns(names, alias, k, n_regressors) AS
    '''' || CASE
        WHEN len(names) > 0 THEN list_transform(names, lambda _z, _nth:
            CASE WHEN _z = het_fitted() THEN 'fitted' ELSE alias || _nth END)
        ELSE list_transform(range(k - n_regressors + 1, k + 1), lambda _x: 'x' || _x)
    END::VARCHAR || '''::VARCHAR[]';
