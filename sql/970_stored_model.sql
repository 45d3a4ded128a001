-- A stored fit as het_score reads it: whether it can be trusted, and where its inputs are.
--
-- The model is data, so none of it is known when the query is planned. A new row is therefore read as
-- `cells`, one for each of its columns, and the model is turned into places among those.

-- A stored table with the types that JSON or pandas lose where a column or a field has only NULLs.
CREATE OR REPLACE MACRO _het_retyped(stored) AS TABLE
    SELECT * REPLACE (
        model::STRUCT(
            estimator VARCHAR, cov VARCHAR, dist VARCHAR, variance VARCHAR, "window" VARCHAR, level DOUBLE,
            inputs STRUCT(
                name VARCHAR, role VARCHAR, origin VARCHAR, "column" VARCHAR, text VARCHAR, type VARCHAR,
                unit VARCHAR, reads VARCHAR[], read_types VARCHAR[], levels VARCHAR[], learned DOUBLE[])[],
            terms VARCHAR[],
            factors STRUCT(input BIGINT, level BIGINT)[][],
            variance_factors STRUCT(input BIGINT, level BIGINT)[][]) AS model,
        seen::BOOLEAN[][] AS seen,
        slack::DOUBLE[] AS slack,
        blind::DOUBLE[][] AS blind,
        df::DOUBLE AS df,
        known_scale::DOUBLE AS known_scale,
        weighing::STRUCT(
            centre DOUBLE[], slopes DOUBLE[], source DOUBLE[], "least" DOUBLE, calibration STRUCT(
                ranks BIGINT[], scores DOUBLE[], family_ranks BIGINT[], family_scores DOUBLE[],
                df DOUBLE, low DOUBLE, high DOUBLE)) AS weighing,
        effects::STRUCT(input BIGINT, level VARCHAR, estimate DOUBLE, n_obs BIGINT, part BIGINT)[] AS effects)
    FROM query_table(stored);

-- The columns that a stored model reads as text, in lower case.
CREATE OR REPLACE MACRO _het_text_columns(stored) AS TABLE
    SELECT coalesce(flatten(list_transform(any_value(model).inputs, lambda input: list_transform(
        input.read_types, lambda type, j: CASE
            WHEN regexp_matches(type, '^(String|Categorical|VARCHAR|ENUM|."Enum")') THEN lower(input.reads[j])
        END))), []) AS names
    FROM (SELECT model FROM _het_retyped(stored) LIMIT 1);

-- A number's text in one spelling, whatever its type was.
CREATE OR REPLACE MACRO _het_number_key(text) AS
    CASE text WHEN 'true' THEN '1' WHEN 'false' THEN '0' WHEN '-0.0' THEN '0' ELSE regexp_replace(
        CASE WHEN contains(text, 'e')
            AND TRY_CAST(text AS DECIMAL(38, 18))::VARCHAR::DOUBLE = TRY_CAST(text AS DOUBLE)
            THEN TRY_CAST(text AS DECIMAL(38, 18))::VARCHAR ELSE text END,
        '\.0+$|(\.\d*[1-9])0+$', '\1') END;

-- A stored level as the `key` of a cell that equals it.
CREATE OR REPLACE MACRO _het_level_key(level, type, unit) AS
    CASE
        WHEN unit = 'number' THEN _het_number_key(CASE
            WHEN type = 'Float32' THEN TRY_CAST(level AS FLOAT)::DOUBLE::VARCHAR
            WHEN type IN ('Float64', 'DOUBLE') THEN TRY_CAST(level AS DOUBLE)::VARCHAR
            ELSE level
        END)
        WHEN unit IN ('text', 'binary', 'struct') THEN level
        ELSE (TRY_CAST(level AS HUGEINT) * CASE
            WHEN unit = 'date' THEN 86400000000000
            WHEN unit = 'time' OR contains(type, '"ns"') THEN 1
            WHEN contains(type, '"ms"') THEN 1000000
            ELSE 1000
        END)::VARCHAR
    END;

-- From a value's text and type: its `number`, the `rest` of its digits, and its `key` as a level,
-- which for a time counts nanoseconds.
CREATE OR REPLACE MACRO _het_cell(text, type, unit) AS
    CASE
        WHEN text IS NULL THEN NULL
        WHEN unit = 'number' THEN list_transform(
            [CASE type
                WHEN 'BOOLEAN' THEN (text = 'true')::DOUBLE
                WHEN 'FLOAT' THEN TRY_CAST(text AS FLOAT)
                ELSE TRY_CAST(text AS DOUBLE)
            END],
            lambda _number: struct_pack(
                number := _number,
                rest := CASE WHEN type NOT IN ('FLOAT', 'DOUBLE') AND abs(_number) > 1e3
                    THEN TRY_CAST(split_part(text, '.', 1) AS HUGEINT) - TRY_CAST(trunc(_number)
                        AS HUGEINT)
                        + (sign(_number) * TRY_CAST('0.' || split_part(text, '.', 2)
                            AS DOUBLE) - _number % 1)
                END,
                key := _het_number_key(CASE WHEN type = 'FLOAT' THEN _number::VARCHAR ELSE text END)))[1]
        WHEN unit IN ('date', 'timestamp', 'instant', 'duration', 'time') THEN list_transform(
            [CASE
                WHEN type = 'TIMESTAMP_NS' THEN epoch_ns(TRY_CAST(text AS TIMESTAMP_NS))
                WHEN type = 'TIMESTAMPTZ_NS' THEN 1000::HUGEINT
                    * epoch_us(TRY_CAST(regexp_replace(text, '(\.\d{6})\d+', '\1') AS TIMESTAMPTZ))
                    + rpad(regexp_extract(text, '\.\d{6}(\d+)', 1), 3, '0')::INTEGER
                WHEN unit = 'time' THEN epoch_ns(TRY_CAST(text AS TIME_NS))
                ELSE 1000::HUGEINT * CASE unit
                    WHEN 'duration' THEN epoch_us(TRY_CAST(text AS INTERVAL))
                    WHEN 'instant' THEN epoch_us(TRY_CAST(text AS TIMESTAMPTZ))
                    ELSE epoch_us(TRY_CAST(text AS TIMESTAMP))
                END
            END],
            lambda _ticks: list_transform(
                [(_ticks // 1000000000)::DOUBLE], lambda _whole: list_transform(
                    [(_ticks % 1000000000)::DOUBLE / 1e9], lambda _part: struct_pack(
                        number := (_whole + _part) / CASE unit WHEN 'date' THEN 86400 ELSE 1 END,
                        rest := _whole - (_whole + _part) + _part,
                        key := _ticks::VARCHAR))[1])[1])[1]
        ELSE struct_pack(
            number := NULL, rest := NULL,
            key := CASE type WHEN 'BLOB' THEN lower(hex(TRY_CAST(text AS BLOB))) ELSE text END)
    END;

-- The model's inputs that a call needs, a row for each:
--     i            its place among the inputs
--     place        that of the column that holds it, or NULL if it must be computed
-- A regressor's column must be among those `given` in x, unless x has all its terms as columns.
CREATE OR REPLACE MACRO _het_needed_inputs(described, predicting) AS TABLE
    SELECT
        *,
        CASE
            WHEN "column" IS NULL THEN NULL
            WHEN list_contains(reads, "column") THEN coalesce(
                CASE WHEN NOT list_contains(any_read, name) THEN list_position(usable, lower(name)) END,
                list_position(usable, lower("column")))
            -- A column that the model read is not the value of a term that looks like its name.
            WHEN NOT list_contains(any_read, name) THEN list_position(usable, lower(name))
        END AS place
    FROM (
        SELECT
            i, unnest(model.inputs[i]), columns, types, units,
            list_distinct(flatten(list_transform(model.inputs, lambda input:
                CASE WHEN input.role <> 'response' THEN input.reads END))) AS any_read,
            CASE WHEN model.inputs[i].role = 'regressor' THEN given ELSE columns END AS usable
        FROM (SELECT *, unnest(range(1, len(model.inputs) + 1)) AS i FROM query_table(described))
        WHERE CASE model.inputs[i].role
            WHEN 'regressor' THEN list_count(term_places) = 0 OR list_contains(
                flatten(list_transform(model.factors, lambda pieces, j: list_transform(
                    pieces, lambda piece: CASE WHEN term_places[j] IS NULL THEN piece.input END))),
                i)
            ELSE model.inputs[i].role IN ('absorbed', 'key', 'offset') OR (predicting
                AND model.inputs[i].role IN ('weights', 'variance', 'omega')
                AND model.inputs[i].origin <> 'fitted')
        END);

-- The names of an interacted effect's parts, from its type.
CREATE OR REPLACE MACRO _het_struct_fields(type) AS
    list_transform(
        regexp_extract_all(type, '"((?:[^"\\]|\\.)*)": ', 1),
        lambda _field: regexp_replace(_field, '\\(.)', '\1', 'g'));

-- The complaint about how a call reads a model, or NULL. `idle` is a name in x that no input reads.
CREATE OR REPLACE MACRO _het_reading_complaint(model, inputs, keys, categories, repeats, idle,
    factors, kind) AS
    CASE
        WHEN list_sort(list_transform(list_filter(inputs, lambda _in: _in.role = 'key'), lambda _in:
            lower(_in.name)))
            <> list_sort(list_transform(keys, lambda _by: lower(_by)))
            OR (model."window" IS NOT NULL AND lower(model.inputs[len(keys)].name) <> lower(keys[-1]))
            THEN 'by must be the stored model''s keys, ' || list_transform(
                list_filter(inputs, lambda _in: _in.role = 'key'), lambda _in: _in.name)::VARCHAR
        WHEN repeats > 0 THEN 'the table has a duplicated group; keep one of its rows. If two keys differ '
            || 'only in case or accents, a collation joins them, so score without it'
        WHEN list_count(list_transform(inputs, lambda _in: _in.fault)) > 0
            THEN list_any_value(list_transform(inputs, lambda _in: _in.fault))
        WHEN idle IS NOT NULL
            THEN 'x must be the columns that the stored model''s regressors read; it has "' || idle
                || '"'
        WHEN len(list_filter(inputs, lambda _in: _in.role = 'absorbed')) > factors
            THEN 'the model absorbs over ' || factors || ' factors, so list them in absorb'
        WHEN kind IS NOT NULL AND list_contains(list_transform(inputs, lambda _in: _in.role), 'absorbed')
            AND NOT (kind = 'prediction' AND model.estimator LIKE '%, calibrated')
            THEN 'absorbed effects have no standard errors, so a prediction has no interval'
        WHEN kind IS NOT NULL AND model.estimator LIKE '%, shrunken'
            THEN 'the predictions of a shrunken fit have no interval'
        WHEN kind = 'prediction'
            AND NOT regexp_matches(model.estimator, '^(least squares|(feasible )?GLS)|, calibrated$')
            THEN 'this estimator has no model of a new row''s error, and so no prediction interval'
        WHEN kind = 'prediction' AND model.variance = 'matrix'
            THEN 'an n by n omega does not give the variance of a new row'
        ELSE list_any_value(list_transform(categories, lambda _given:
            list_any_value(list_transform(inputs, lambda _in: CASE
            WHEN _in.role = 'regressor' AND lower(_in."column") = lower(_given[1])
                AND (_in.levels IS NULL
                OR len(_in.levels) > _given[2]::INTEGER
                OR (_in.unit = 'text' AND len(_given) > 2 AND NOT list_has_all(_given[3:], _in.levels)))
            THEN 'het_category does not allow the levels that "' || _given[1] || '" has in the stored '
                || 'model: ' || coalesce(_in.levels::VARCHAR, 'none, as it is a number') END))))
    END;

-- One row that says how to read the new rows: the `program` of all computed inputs, the places of
-- the columns that are `read`, and `inputs`, which has for each one that is needed:
--     place, conversion    the column that holds it, and what takes that to the fit's unit
--     level_keys           those of its levels, and `level_bytes` the same without a collation
--     computed, recipe     whether the program leaves its value, and the basis that is made of that
--     parts                the columns of an interacted effect
CREATE OR REPLACE MACRO _het_reading(described, inputs_in, programs, keys, categories, factors,
    kind) AS TABLE
    WITH _het_located AS (
        SELECT
            *,
            list_transform(levels, lambda level: _het_level_key(level, type, unit)) AS level_keys,
            CASE WHEN unit = 'struct' AND place IS NULL THEN list_transform(
                _het_struct_fields(type), lambda field: list_position(columns, lower(field))) END
                    AS parts,
            CASE
                WHEN origin = 'expression' AND "column" IS NULL THEN 'the input "' || name || '" was a '
                    || 'Polars expression, and the column of that name is not its value. Give it a name '
                    || 'of its own with .alias, fit again, and compute that column in a CTE'
                WHEN _het_repeated(any_read) IS NOT NULL THEN 'the model reads two columns named "'
                    || _het_repeated(any_read) || '" in different letter case, which DuckDB cannot tell apart'
                WHEN role = 'key' OR place IS NOT NULL THEN NULL
                WHEN parts IS NOT NULL THEN CASE WHEN list_count(parts) < len(parts) OR NOT list_has_all(
                    ['text', 'number', 'date'], list_transform(parts, lambda part: units[part]))
                    THEN 'the effect "' || name || '" needs its parts as columns of text, numbers or '
                        || 'dates, or a column of that name with its levels' END
                WHEN steps IS NULL OR unknown IS NOT NULL THEN CASE role
                    WHEN 'regressor' THEN 'x must be the columns that the stored model''s regressors read; it lacks'
                    WHEN 'absorbed' THEN 'the absorbed effects need the column'
                    WHEN 'offset' THEN 'the offset needs the column'
                    ELSE 'a prediction interval needs the column'
                END || ' "' || coalesce(unknown, "column", name)
                    || '". Compute what is no column in a CTE, '
                    || 'under that name'
            END AS fault
        FROM query_table(inputs_in) LEFT JOIN query_table(programs) USING (i)),
    _het_gathered AS (
        SELECT
            coalesce(list(struct_pack(
                i, name, role, "column", unit, levels, fault, place, parts, recipe,
                computed := steps IS NOT NULL,
                conversion := CASE WHEN place IS NOT NULL AND role <> 'key' AND unit <> 'struct'
                    THEN _het_conversion(types[place], unit, 'the column "' || name || '"') END,
                level_keys, level_bytes := list_transform(level_keys, lambda key: encode(key))
            ) ORDER BY i ASC), []) AS needed,
            coalesce(flatten(list(steps ORDER BY i ASC)), []) AS program,
            flatten(list([place] || coalesce(parts, leaves, [])) FILTER (role <> 'key')) AS read
        FROM _het_located)
    SELECT
        * EXCLUDE (needed),
        _het_unless(
            list_transform(model.inputs, lambda input, i:
                list_filter(needed, lambda own: own.i = i)[1]),
            _het_reading_complaint(
                model, needed, keys, categories, repeats,
                list_filter(given, lambda name, place: name <> ''
                    AND NOT list_contains(list_concat(read, term_places), place))[1],
                factors, kind)) AS inputs
    FROM query_table(described), _het_gathered;
