-- Predictions from a stored fit, which may come from any engine. Nothing is fitted.
--
-- The model is data, so a row is scored with lists. Where its terms are simply the columns x, a
-- second branch does the same with a column for each number, which is many times as fast.

-- The description of a stored table with the keys g, unless the table cannot be trusted.
CREATE OR REPLACE MACRO _het_checked_model(stored) AS TABLE
    SELECT _het_unless(any_value(model), CASE
        WHEN count(*) = 0 THEN 'the stored table has no rows, and so no model'
        WHEN max(format_version) > 1 THEN format(
            'the table has the format version {}, which is newer than the 1 that these macros '
                || 'read; install newer ones', max(format_version))
        WHEN bool_or(format_version IS DISTINCT FROM 1 OR model IS NULL)
            THEN 'the stored table is damaged: its format_version or its model is missing'
        WHEN bool_or(list_count(list_transform(model.inputs, lambda input: input.learned)) > 0)
            THEN 'the model has scale, poly or a spline, which only het.restore in Python scores'
        WHEN count(DISTINCT hash(model)) > 1
            THEN 'the table has rows of different models; filter it to those of one'
        WHEN bool_or(list_contains(list_transform(model.inputs, lambda input: input.role), 'absorbed'))
            THEN 'the model has absorbed effects, which only het.restore in Python scores'
        WHEN bool_or(model."window" IS NOT NULL)
            THEN 'the model has windows, which only het.restore in Python scores'
        WHEN bool_or(slopes IS NOT NULL AND (
            typeof(slopes) || typeof(centre) || typeof(combinations) <> 'DOUBLE[]DOUBLE[]DOUBLE[][]'
            OR [list_count(slopes), list_count(squares), list_count(centre) - 1, len(combinations)]
                <> list_resize([]::BIGINT[], 4, len(model.terms))
            OR list_count(flatten(combinations)) <> len(slopes) * len(slopes)
            OR list_count(flatten(meat)) <> len(slopes) * len(slopes)
            OR list_bool_or(list_transform(slopes[2:], lambda b, j: b <> estimates[j + 1]))))
            THEN 'the stored table is damaged: its numbers do not fit its terms or each other'
    END) AS model, count(*) - count(DISTINCT row(g)) AS repeats
    FROM query_table(stored);

-- A value of a new row, in every form that an input may need.
CREATE OR REPLACE MACRO _het_cell(value) AS
    list_transform([_het_time_ticks(value)], lambda _ticks: list_transform(
        [CASE WHEN _het_is_numeric(typeof(value)) OR _het_is_temporal(typeof(value))
            THEN _het_number(value, _ticks, '') END],
        lambda _number: struct_pack(
            number := _number, rest := _het_remainder(value, _ticks, _number),
            text := value::VARCHAR))[1])[1];

-- Where each of the model's inputs and terms is among the columns `names`, of the `types`. It stops
-- if the call's x or by are not the model's, or if the rows lack something that is needed.
CREATE OR REPLACE MACRO _het_reading(checked, listed, x, keys, predicting) AS TABLE
    WITH _het_named AS (
        SELECT
            *,
            model.inputs AS inputs,
            list_sort(list_transform(x, lambda name: lower(name))) AS given,
            list_transform(model.factors, lambda pieces, j: CASE
                WHEN len(pieces) > 1 OR pieces[1].level IS NOT NULL
                    THEN list_position(names[:len(x)], lower(model.terms[j]))
            END) AS term_places,
            list_transform(inputs, lambda input: CASE WHEN input."column" IS NOT NULL THEN coalesce(
                list_position(names, lower(input.name)), list_position(names, lower(input."column")))
            END) AS places,
            list_distinct(flatten(list_transform(model.design, lambda pieces:
                list_transform(pieces, lambda piece: piece.input)))) AS regressors,
            CASE WHEN list_count(term_places) = 0 THEN regressors
                ELSE list_distinct(flatten(list_transform(model.factors, lambda pieces, j:
                    list_transform(pieces, lambda piece:
                        CASE WHEN term_places[j] IS NULL THEN piece.input END))))
            END AS read_x,
            list_filter(range(1, len(inputs) + 1), lambda i: list_contains(read_x, i) OR (
                predicting AND inputs[i].role IN ('weights', 'variance', 'omega')
                AND inputs[i].origin <> 'fitted')) AS needed,
            list_filter(inputs, lambda input: input.role = 'key') AS stored_keys,
            list_filter(
                list_transform(needed, lambda i: inputs[i]) || stored_keys,
                lambda input: input."column" IS NULL)[1].name AS computed
        FROM query_table(checked), query_table(listed))
    SELECT
        model, places, term_places, needed,
        _het_unless(
            list_transform(inputs, lambda input, i: CASE WHEN list_contains(needed, i) AND places[i] > 0
                THEN _het_conversion(types[places[i]], input.unit, 'the column "' || input.name || '"')
            END),
            CASE
                WHEN list_sort(list_transform(stored_keys, lambda key: lower(key.name)))
                    <> list_sort(list_transform(keys, lambda key: lower(key)))
                    THEN 'by must be the stored model''s keys, '
                        || list_transform(stored_keys, lambda key: key.name)::VARCHAR
                WHEN repeats > 0 THEN 'the table has a duplicated group; keep one of its rows'
                WHEN computed IS NOT NULL THEN 'the input "' || computed || '" was a Polars '
                    || 'expression, and the column of that name is not its value. Give it a name of '
                    || 'its own with .alias, fit again, and compute that column in a CTE'
                WHEN list_sort(list_distinct(list_transform(read_x, lambda i: coalesce(places[i], 0))
                    || term_places)) <> range(1, len(x) + 1)
                    THEN 'x must be the stored model''s inputs, '
                        || list_transform(list_sort(regressors), lambda i: inputs[i]."column")::VARCHAR
                        || '; got ' || x::VARCHAR || '. Compute a formula''s term in a CTE, under its name'
                WHEN predicting AND model.variance = 'matrix'
                    THEN 'an n by n omega does not give the variance of a new row'
                ELSE 'a prediction interval needs the column "'
                    || inputs[list_filter(needed, lambda i: places[i] IS NULL)[1]].name || '"'
            END) AS conversions
    FROM _het_named;

-- The columns that `factors` describe, less a centre. `numbers` and `codes` are by input.
CREATE OR REPLACE MACRO _het_centred_terms(factors, given, numbers, rests, codes, centre) AS
    list_transform(factors, lambda _pieces, _j: coalesce(
        coalesce(given[_j], list_product([1e0] || list_transform(_pieces, lambda _piece: coalesce(
            CASE WHEN _piece.level IS NULL THEN numbers[_piece.input]
                ELSE (codes[_piece.input] = _piece.level)::DOUBLE END,
            'nan'))))
        - centre[_j] + CASE WHEN len(_pieces) = 1 THEN coalesce(rests[_pieces[1].input], 0) ELSE 0 END,
        'nan'));

-- Rows with `cells`, their group's stored numbers and the `reading`, scored: fitted, variance, noise.
CREATE OR REPLACE MACRO _het_score_lists(rows_in, spanned) AS TABLE
    WITH _het_read AS (
        SELECT
            *,
            list_transform(places, lambda place, i: cells[place].number * conversions[i]) AS numbers,
            list_transform(places, lambda place, i: CASE
                WHEN conversions[i] = 1 AND model.inputs[i].levels IS NULL THEN cells[place].rest
            END) AS rests,
            list_transform(model.inputs, lambda input, i: coalesce(
                CASE WHEN input.unit IN ('text', 'number')
                    THEN list_position(input.levels, cells[places[i]].text) END,
                CASE WHEN input.unit <> 'number' OR abs(numbers[i]) < 9e15 THEN
                    list_position(input.level_numbers, coalesce(numbers[i], 'nan')) END)) AS found,
            list_transform(found, lambda code, i: CASE WHEN seen[i][code] THEN code END) AS codes,
            list_transform(term_places, lambda place, j: CASE
                WHEN cells[place].number <> 0 AND list_bool_or(list_transform(
                    model.factors[j], lambda piece: NOT seen[piece.input][piece.level]))
                    THEN 'nan'::DOUBLE
                WHEN place IS NOT NULL THEN coalesce(cells[place].number, 'nan'::DOUBLE)
            END) AS given
        FROM query_table(rows_in)),
    _het_centred AS (
        SELECT
            *,
            _het_centred_terms(model.factors, given, numbers, rests, codes, centre) AS d,
            list_bool_or(list_transform(needed, lambda i: model.inputs[i].role = 'regressor'
                AND model.inputs[i].levels IS NOT NULL AND codes[i] IS NULL)) AS unseen
        FROM _het_read),
    _het_located AS (
        SELECT
            *,
            CASE WHEN unseen IS NOT true AND (NOT spanned OR slack IS NULL OR _het_is_spanned(
                d, combinations, list_transform(squares, lambda s, j: s + (NOT has[j])::INTEGER), slack))
                THEN _het_finite(centre[-1] + _het_dot(slopes, d)) END AS fitted,
            list_transform(combinations, lambda t, j:
                _het_dot(t, d) * _het_inverse(sqrt(squares[j]))) AS q,
            centre[-1] + _het_dot(weighing.source, d) AS mean,
            list_transform(model.inputs, lambda input: input.role) AS roles
        FROM _het_centred),
    _het_indexed AS (
        SELECT *, CASE WHEN model.variance = 'mean' THEN mean ELSE weighing.centre[-1] + _het_dot(
            weighing.slopes,
            _het_centred_terms(
                model.variance_factors,
                list_transform(model.variance_factors, lambda pieces:
                    given[list_position(model.factors, pieces)]),
                list_transform(numbers, lambda number, i:
                    CASE WHEN model.inputs[i].origin = 'fitted' THEN mean ELSE number END),
                rests, codes, weighing.centre))
        END AS eta
        FROM _het_located)
    SELECT
        position, original, critical, fitted,
        CASE WHEN fitted IS NOT NULL
            AND (blind IS NULL OR _het_form(q, blind, q) <= 1e-12 * _het_dot(q, q))
            THEN _het_form(q, meat, q) END AS variance,
        CASE
            WHEN list_contains(roles, 'omega') THEN known_scale * numbers[list_position(roles, 'omega')]
            ELSE error_variance
                / CASE WHEN list_contains(roles, 'weights')
                    THEN numbers[list_position(roles, 'weights')] ELSE 1 END
                / CASE WHEN model.variance IS NULL THEN 1
                    ELSE _het_precision(model.variance, eta, weighing."least") END
        END AS noise
    FROM _het_indexed;

-- The stages after the checks of the options.
CREATE OR REPLACE MACRO _het_scoring() AS $$
    WITH _het_stored AS NOT MATERIALIZED (FROM query_table({model})),
    _het_new AS NOT MATERIALIZED (FROM _het_open({new}, {inputs})),
    model AS NOT MATERIALIZED (SELECT {key_types} 0 AS _het_one FROM _het_types('_het_stored') AS stored),
    keyed AS MATERIALIZED (
        SELECT
            {key} AS g, format_version, model, seen, listed AS has, estimates, centre, slopes, squares, slack,
            combinations, meat, blind, error_variance, known_scale, weighing,
            -- JSON writes null for the infinite df of known errors.
            _het_df(coalesce(df, CASE WHEN model.cov = 'known' THEN 'inf'::DOUBLE END), {dist}) AS df
        FROM (SELECT {stored_keys} * FROM _het_stored AS stored)),
    checked AS (FROM _het_checked_model('keyed')),
    listed AS (
        SELECT
            list_transform({all x}, lambda name: lower(name)) || others AS names,
            list_transform(names, lambda name: column_types[list_position(columns, name)]) AS types
        FROM (
            SELECT
                list(lower(column_name)) AS columns, list(column_type) AS column_types,
                columns AS others  -- if predicting
                []::VARCHAR[] AS others  -- unless predicting
            FROM (DESCRIBE FROM _het_new))),
    reading AS MATERIALIZED (
        SELECT *, {predicting} + {spanned} = 0 AND NOT EXISTS (FROM keyed WHERE blind IS NOT NULL)
            AND list_transform(model.factors, lambda pieces: CASE
                WHEN len(pieces) = 0 THEN 0
                WHEN len(pieces) = 1 AND pieces[1].level IS NULL AND conversions[pieces[1].input] = 1
                    THEN places[pieces[1].input]
                ELSE -1
            END) = range({k}) AND len(needed) = {p} AND len(conversions) > 0 AS direct
        FROM _het_reading('checked', 'listed', {all x}, {all by}, {predicting} = 1)),
    groups AS MATERIALIZED (
        SELECT *, 0e0 AS critical FROM keyed  -- unless bounded
        FROM _het_with_critical('keyed', {level})  -- if bounded
    ),
    new_rows AS NOT MATERIALIZED (
        SELECT
            * EXCLUDE (_het_one), {key} AS g,
            false {keys: OR (key# IS NULL AND key#_raw IS NOT NULL)} AS stranger
        FROM (
            SELECT *, {same_keys}
            FROM (
                SELECT
                    row_number() OVER () AS position,  -- if ordered
                    0 AS position,  -- unless ordered
                    _het_row AS original, 0 AS _het_one, {raw} {ticks} {models}
                FROM _het_new AS _het_row))),
    every_cell AS NOT MATERIALIZED (
        SELECT *, [{cells}] || (  -- if predicting
            SELECT [UNPACK(_het_cell(COLUMNS(*)))] FROM (SELECT unnest(original))) AS cells  -- if predicting
        SELECT *, [{cells} _het_cell(0)] AS cells  -- unless predicting
        FROM new_rows, (FROM reading WHERE NOT direct)),
    listed_rows AS NOT MATERIALIZED (
        SELECT every_cell.*, its.* EXCLUDE (g, model)
        FROM every_cell
        LEFT JOIN (SELECT unnest(list(one), max_depth := 2) FROM groups AS one) AS its
            ON CASE WHEN NOT stranger THEN row(every_cell.g) END = row(its.g)),
    flat_groups AS (
        SELECT
            g, critical, centre[-1] AS level, {k: centre[#] AS c#, slopes[#] AS b#,} {flat}
        FROM groups),
    flat_rows AS NOT MATERIALIZED (
        SELECT
            position, original, critical,
            1e0 - c1 AS d1, {deviations} {coordinates}
            CASE WHEN NOT stranger THEN _het_finite(level + (0 {k: + b# * d#})) END AS fitted,
            CASE WHEN fitted IS NOT NULL THEN {form} END AS variance
        FROM (SELECT *, {numbers} FROM new_rows, (SELECT 1 FROM reading WHERE direct)) AS each_row
        LEFT JOIN (SELECT unnest(list(one), max_depth := 2) FROM flat_groups AS one) AS its
            ON each_row.g IS NOT DISTINCT FROM its.g),
    scored AS NOT MATERIALIZED (
        FROM _het_score_lists('listed_rows', {spanned} = 1)
        UNION ALL
        SELECT position, original, critical, fitted, variance, NULL FROM flat_rows),
    result AS NOT MATERIALIZED (FROM _het_intervals('scored', {interval}))
    $$;

CREATE OR REPLACE MACRO _het_score_plan(options, inputs, keys, k) AS _het_fill(
    _het_scoring() || $$
        SELECT unnest(original), {added} FROM result WHERE {unclaimed}
        ORDER BY position ASC  -- if ordered
    $$,
    map_concat(
        _het_option_slots(options),
        map_from_entries(list_transform(
            [
                ['raw', '', '_het_row.{1} AS {0}_raw, '],
                ['ticks', 'number', '_het_time_ticks(_het_row.{1}) AS {0}_ticks, '],
                ['models', 'key', '(SELECT {0} FROM model) AS {0}_model, '],
                ['same_keys', 'key', '_het_same_key({0}_raw, {0}_model, {2}) AS {0}, '],
                ['cells', 'number', '_het_cell({0}_raw), '],
                ['numbers', 'number', 'CASE WHEN _het_unit(typeof({0}_raw)) <> ''text''
                    THEN _het_number({0}_raw, {0}_ticks, {2}) END AS {0}, ']
            ],
            lambda _part: (_part[1], _het_each_input(inputs, _part[3], _part[2])))),
        list_transform(
            [_het_join(list_transform(keys, lambda _by, _rank: format(
                'stored.{} AS key{}, ',
                _het_name(_het_key_name(_by, keys, string_split(_het_stored_columns(), ' '))),
                _rank)), '')],
            lambda _text: MAP {'key_types': _text, 'stored_keys': _text})[1],
        MAP {
            'inputs': _het_inputs_text(inputs),
            'k': _het_count(k),
            'p': _het_count(k - 1),
            'keys': _het_count(len(keys)),
            'key': CASE len(keys) WHEN 0 THEN '0' WHEN 1 THEN 'key1'
                ELSE 'struct_pack(' || _het_each_input(inputs, ', {0}', 'key')[3:] || ')' END,
            'predicting': _het_count(options['interval'] = ['prediction']),
            'bounded': _het_count(len(options['interval']) > 0),
            'spanned': _het_count(options['non_estimable'] = ['null']),
            'ordered': _het_count(options['ordered'] = ['true']),
            'flat': _het_triangle(
                '', 'combinations[@][#] * _het_inverse(sqrt(squares[@])) AS t@_#, '
                    || 'meat[@][#] * (2 - (@ = #)::INTEGER) AS m@_#, ', '', k),
            'deviations': _het_join(list_transform(range(2, k + 1), lambda _j: replace(
                'x# - c# + _het_remainder(x#_raw, x#_ticks, x#) AS d#, ', '#', _j::VARCHAR)), ''),
            'coordinates': _het_triangle('0', ' + t@_# * d#', ' AS q@, ', k),
            'form': '0' || _het_triangle(' + q@ * (0', ' + m@_# * q#', ')', k),
            'added': _het_added_columns(_het_predicted(), options['prefix'][1]),
            'unclaimed': _het_unclaimed_text('_het_new', _het_predicted(), options['prefix'][1])
        }));

CREATE OR REPLACE MACRO het_score(
    model, new, x := [], "by" := [], "interval" := NULL, prefix := '', level := 0.95, dist := 't',
    non_estimable := 'keep', ordered := true
) AS TABLE
    FROM query(list_transform(
        [MAP {
            'model': _het_names(model), 'new': _het_names(new), 'x': _het_names(x),
            'by': _het_names("by"), 'intercept': ['true'], 'interval': _het_names("interval"),
            'prefix': _het_names(prefix), 'level': _het_names(level), 'dist': _het_names(dist),
            'non_estimable': _het_names(non_estimable), 'ordered': _het_names(ordered)
        }],
        lambda _call: _het_unless(
            list_transform([_het_inputs(_call, _het_shared_rules())], lambda _columns:
                _het_score_plan(_call, _columns, _call['by'], len(_call['x']) + 1))[1],
            _het_broken_rule(_call, _het_shared_rules())))[1]);
COMMENT ON MACRO TABLE het_score IS
    'Every row of the table named by new, with its prediction from the stored fit named by model.';
