-- Predictions from a stored fit, which may come from any engine. Nothing is fitted.
--
-- Where the model's terms are simply the columns x, rows are scored with a column for each number.
-- Any other model takes the branch that works on lists, which is many times as slow. Both are planned,
-- and the one that is not needed reads no row.

-- The stages that read the stored table and the new rows' columns.
CREATE OR REPLACE MACRO _het_score_setting() AS $$
    WITH _het_stored AS NOT MATERIALIZED (FROM query_table({model})),
    _het_texts AS MATERIALIZED (FROM _het_text_columns('_het_stored')),  -- if file
    _het_new AS NOT MATERIALIZED (
        FROM query_table({new})  -- unless file
        FROM _het_open({new}, {inputs}, true, '(FROM _het_texts)')  -- if file
    ),
    keyed AS MATERIALIZED (
        SELECT
            {key} AS g, {keys: key#,} row_number() OVER () AS id, format_version, model, seen, listed,
            estimates, centre, slopes, squares, slack, combinations, meat, blind, error_variance,
            known_scale, weighing, effects, fit_status = 'separated' AS separated,
            fit_status, status, std_errors, df IS NULL AND model.cov <> 'known' AS lacks_df,
            -- JSON writes null for the infinite df of known errors.
            _het_df(coalesce(df, CASE WHEN model.cov = 'known' THEN 'inf'::DOUBLE END), {dist}) AS df
        FROM (SELECT {stored_keys} * FROM _het_retyped('_het_stored') AS stored)),
    described AS MATERIALIZED (
        SELECT
            *,
            list_transform(columns, lambda name:
                CASE WHEN list_contains({x_names}, name) THEN name ELSE '' END) AS given,
            list_transform(model.factors, lambda pieces, j: CASE
                WHEN len(pieces) > 1 OR pieces[1].level IS NOT NULL
                    THEN list_position(given, lower(model.terms[j]))
            END) AS term_places
        FROM _het_checked_model('keyed'), (
            SELECT list(lower(column_name)) AS columns, list(column_type) AS types,
                list(_het_unit(column_type)) AS units
            FROM (DESCRIBE FROM _het_new))),
    needed AS MATERIALIZED (FROM _het_needed_inputs('described', {predicting} = 1)),
    programs AS (FROM _het_programs('needed')),
    reading AS MATERIALIZED (
        SELECT
            *,
            _het_places(list_transform(inputs, lambda input:
                nullif(input.role = 'absorbed', false))) AS factors,
            _het_stored_link(model.estimator) AS link, model.estimator LIKE '%, calibrated' AS is_calibrated,
            {plain} = 1 AND link IS NULL AND NOT has_blind AND model."window" IS NULL AND len(factors) = 0
                AND list_transform(model.factors, lambda pieces: CASE
                    WHEN len(pieces) = 0 THEN ''
                    WHEN len(pieces) = 1 AND pieces[1].level IS NULL
                        AND inputs[pieces[1].input].conversion = 1
                        THEN columns[inputs[pieces[1].input].place]
                END) IS NOT DISTINCT FROM [''] || {x_names}
                AND len(list_filter(inputs, lambda input: input.role = 'regressor')) = {k} - 1 AS direct
        FROM _het_reading('described', 'needed', 'programs', {all by}, {categories}, {factors},
            {interval})),
    groups AS NOT MATERIALIZED (
        SELECT
            *,
            list_transform(combinations, lambda t, j: _het_scale(t, _het_inverse(sqrt(squares[j]))))
                AS frame,
            _het_calibrated_ends(weighing.calibration, {level},  -- if predicting
                (SELECT max(weighing.calibration.family_ranks[-1]) FROM keyed)) AS ends,  -- if predicting
            list_transform(model.inputs, lambda input: input.learned) AS learned
        FROM (SELECT *, 0e0 AS critical FROM keyed)  -- unless bounded
        FROM _het_with_critical('keyed', {level})  -- if bounded
    ),
    new_rows AS NOT MATERIALIZED (
        SELECT
            *, {key} AS g, false {keys: OR (key# IS NULL AND key#_raw IS NOT NULL)} AS stranger
        FROM (
            SELECT *, {same_keys}
            FROM (
                SELECT
                    row_number() OVER () AS position,  -- if ordered
                    0 AS position,  -- unless ordered
                    _het_row AS original, [UNPACK(COLUMNS(_het_row.*)::VARCHAR)] AS texts, {raw} {models}
                FROM _het_new AS _het_row,
                    (SELECT {keys: key#,} 0 FROM _het_types('keyed')) AS _het_keys))),
    $$;

CREATE OR REPLACE MACRO _het_may_be_flat(options) AS
    NOT contains(options['x']::VARCHAR, '__het_contrast ') AND len(options['absorb']) = 0
    AND options['interval'] <> ['prediction'] AND options['non_estimable'] = ['keep'];

-- The branch for terms that are the columns x.
CREATE OR REPLACE MACRO _het_score_flat() AS $$
    flat_groups AS (
        SELECT
            g, critical, centre[-1] + slopes[1] * (1 - centre[1]) AS level, 1 - centre[1] AS less_x1,
            {k: centre[#] AS centre_x#, slopes[#] AS slope_x#,} {flat}
        FROM groups),
    flat_rows AS NOT MATERIALIZED (
        SELECT position, original, critical, fitted, CASE WHEN fitted IS NOT NULL THEN variance END, NULL
        FROM (
            SELECT *, {form} AS variance
            FROM (
                SELECT *, {coordinates} CASE WHEN NOT stranger
                    THEN _het_finite(level + (0 {rise})) END AS fitted
                FROM (
                    SELECT *, {deviations}
                    FROM (
                        SELECT *, {numbers}
                        FROM (SELECT *, {ticks} FROM new_rows,
                            (SELECT 1 FROM reading WHERE direct))) AS each_row
                    LEFT JOIN (SELECT unnest(list(one), max_depth := 2) FROM flat_groups AS one) AS its
                        ON each_row.g IS NOT DISTINCT FROM its.g)))),
    $$;

-- Whether a row has a time. The `raw` one must fit the type of the windows' ends.
CREATE OR REPLACE MACRO _het_is_timed(moment, raw) AS
    _het_present(raw) AND _het_unless(true, CASE WHEN moment IS NULL AND _het_present(raw) THEN
        'the time ' || raw::VARCHAR || ' does not fit the type that the windows'' ends have; cast it' END);

-- The branch for any other model. A row takes the last window that ended before its time.
CREATE OR REPLACE MACRO _het_score_any() AS $$
    listed_reading AS (
        SELECT
            model, model.factors AS terms, inputs, types, units, program, term_places, factors,
            _het_places(list_transform(inputs, lambda input: nullif(input.computed, false))) AS computed,
            list_transform(columns, lambda name, j:
                list_contains(list_concat(read, term_places), j)) AS wanted
        FROM reading),
    listed_groups AS (
        SELECT
            * EXCLUDE (g, {keys: key#,} model, effects, fit_status, status, std_errors) REPLACE (
            struct_update(weighing, calibration := struct_pack(df := weighing.calibration.df,
                low := weighing.calibration.low, high := weighing.calibration.high)) AS weighing,
            coalesce(
                list_transform(centre, lambda own, j: CASE WHEN effects IS NULL THEN own ELSE coalesce(
                    list_filter(effects, lambda entry: entry.input = 0
                        AND entry.part = j)[1].estimate, 0) END),
                centre) AS centre),
            list_transform(squares, lambda s, j: s + (NOT listed[j])::INTEGER) AS kept
        FROM groups LEFT JOIN _het_bases('groups', 'reading') USING (id)),
    matched_rows AS NOT MATERIALIZED (
        SELECT position, original, texts, CASE WHEN NOT stranger THEN id END AS id
        FROM (FROM new_rows, (SELECT 1 FROM reading WHERE NOT direct AND model."window" IS NULL))
            AS each_row
        LEFT JOIN (SELECT unnest(list(struct_pack(g, id)), max_depth := 2) FROM keyed) AS its
            ON each_row.g IS NOT DISTINCT FROM its.g
        UNION ALL  -- if keys
        SELECT position, original, texts,  -- if keys
            CASE WHEN _het_is_timed(each_row.key{keys}, key{keys}_raw) AND NOT stranger  -- if keys
                THEN id END  -- if keys
        FROM (FROM new_rows, (SELECT 1 FROM reading WHERE model."window" IS NOT NULL))  -- if keys
            AS each_row  -- if keys
        ASOF LEFT JOIN keyed AS its  -- if keys
            ON {parents: row(each_row.key#) = row(its.key#) AND}  -- if keys
                each_row.key{keys} > its.key{keys}  -- if keys
    ),
    listed_rows AS NOT MATERIALIZED (
        SELECT * REPLACE (list_transform(texts, lambda text, j: CASE WHEN wanted[j] THEN text END)
            AS texts)
        FROM matched_rows
        LEFT JOIN (SELECT unnest(list(one), max_depth := 2) FROM listed_groups AS one) USING (id)
        CROSS JOIN listed_reading),
    level_effects AS MATERIALIZED (FROM _het_level_effects('keyed', 'reading')),
    $$;

CREATE OR REPLACE MACRO _het_score_plan(options, inputs, x, keys, k, plain) AS _het_fill(
    _het_score_setting() || CASE WHEN plain THEN _het_score_flat() ELSE '' END
    || _het_score_any() || $$
    scored AS NOT MATERIALIZED (
        FROM _het_score_lists('listed_rows', 'level_effects', {factors}, {spanned} = 1, {predicting} = 1)
        UNION ALL FROM flat_rows  -- if plain
    )
    SELECT unnest(original), {added} FROM (
        SELECT * REPLACE (
            _het_mean(link, fitted) AS fitted, _het_mean_slope(link, fitted) * std_error AS std_error,
            _het_mean(link, lower) AS lower, _het_mean(link, upper) AS upper)  -- unless predicting
            CASE WHEN is_calibrated THEN calibrated[1] ELSE lower END AS lower,  -- if predicting
            CASE WHEN is_calibrated THEN calibrated[2] ELSE upper END AS upper)  -- if predicting
        FROM _het_intervals('scored', {interval}), (SELECT link, is_calibrated FROM reading)) AS result
    WHERE {unclaimed}
    ORDER BY position ASC  -- if ordered
    $$,
    map_concat(
        _het_option_slots(options),
        map_from_entries(list_transform(
            [
                ['raw', '', '_het_row.{1} AS {0}_raw, '],
                ['models', 'key', '_het_keys.{0} AS {0}_model, '],
                ['same_keys', 'key', '_het_same_key({0}_raw, {0}_model, {2}) AS {0}, '],
                ['ticks', 'number', '_het_time_ticks({0}_raw) AS {0}_ticks, '],
                ['numbers', 'number', '_het_number({0}_raw, {0}_ticks, {2}) AS {0}, '],
                ['deviations', 'number',
                    '{0} - centre_{0} + _het_remainder({0}_raw, {0}_ticks, {0}) AS less_{0}, '],
                ['rise', 'number', ' + slope_{0} * less_{0}']
            ],
            lambda _part: (_part[1], _het_each_input(inputs, _part[3], _part[2])))),
        MAP {
            'stored_keys': _het_join(list_transform(keys, lambda _by, _rank: format(
                'stored.{} AS key{}, ',
                _het_name(_het_key_name(_by, keys, string_split(_het_stored_columns(), ' '))),
                    _rank)), ''),
            'inputs': _het_inputs_text(inputs),
            'file': _het_flag(_het_file_kind(options['new'][1]) <> ''),
            'x_names': _het_strings(list_transform(x, lambda _name:
                lower(coalesce(_het_category_parts(_name)[1], _name)))),
            'categories': _het_string(list_transform(x, lambda _name: _het_category_parts(_name)))
                || '::VARCHAR[][]',
            'k': _het_count(k),
            'keys': _het_count(len(keys)),
            'parents': _het_count(len(keys) - 1),
            'key': CASE len(keys) WHEN 0 THEN '0' WHEN 1 THEN 'key1'
                ELSE 'struct_pack(' || _het_repeat(', key#', len(keys))[3:] || ')' END,
            'factors': _het_count(greatest(len(options['absorb']), 3)),
            'predicting': _het_flag(options['interval'] = ['prediction']),
            'bounded': _het_flag(len(options['interval']) > 0),
            'spanned': _het_flag(options['non_estimable'] = ['null']),
            'ordered': _het_flag(options['ordered'] = ['true']),
            'plain': _het_flag(plain),
            'flat': _het_triangle(
                '', 'frame[@][#] AS t@_#, meat[@][#] * (2 - (@ = #)::INTEGER) AS m@_#, ', '', k),
            'coordinates': _het_triangle('0', ' + t@_# * less_x#', ' AS q@, ', k),
            'form': '0' || _het_triangle(' + q@ * (0', ' + m@_# * q#', ')', k),
            'added': _het_added_columns(_het_predicted(), options['prefix'][1]),
            'unclaimed': _het_unclaimed_text('_het_new', _het_predicted(), options['prefix'][1])
        }));

CREATE OR REPLACE MACRO het_score(
    model, new, x := [], "by" := [], "interval" := NULL, prefix := '', level := 0.95, dist := 't',
    non_estimable := 'keep', ordered := true, absorb := NULL, "window" := NULL
) AS TABLE
    FROM query(list_transform(
        [MAP {
            'model': _het_names(model), 'new': _het_names(new), 'x': _het_names(x),
            'by': list_concat(
                _het_names("by"), TRY_CAST("window" AS MAP(VARCHAR, VARCHAR[]))['window.time']),
            'absorb': _het_names(absorb), 'intercept': ['true'], 'interval': _het_names("interval"),
            'prefix': _het_names(prefix), 'level': _het_names(level), 'dist': _het_names(dist),
            'non_estimable': _het_names(non_estimable), 'ordered': _het_names(ordered)
        }],
        lambda _call: _het_unless(
            list_transform([_het_inputs(_call, _het_shared_rules())], lambda _columns:
                _het_score_plan(
                    _call, _columns, _call['x'], _call['by'], len(_call['x']) + 1,
                    _het_may_be_flat(_call)))[1],
            coalesce(
                _het_unnamed(x, "by", NULL),
                _het_broken_rule(_call, map_concat(
                    _het_shared_rules(),
                    MAP {'model': 'the name of a table', 'ordered': 'one of true, false'})))))[1]);
COMMENT ON MACRO TABLE het_score IS
    'Every row of the table named by new, with its prediction from the stored fit named by model.';
