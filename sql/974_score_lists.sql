-- Scoring any stored model, with a list for each row's inputs and terms.

-- For each group `id`, factor `nth` and level `label`: its connected `part`, and as `addends` its
-- effect from the origin, its effect in the dropped terms' relation, and in two random relations,
-- and 1 over its rows. A label is `twinned` if a collation could take it for another.
CREATE OR REPLACE MACRO _het_level_effects(groups_in, reading) AS TABLE
    SELECT
        id, nth, _het_level_key(any_value(level), type, unit) AS label,
        count(*) OVER (PARTITION BY id, nth, encode(lower(strip_accents(label)))) > 1 AS twinned,
        any_value(part) FILTER (input > 0) AS part,
        [arg_min(estimate, input) FILTER (input > 0 OR part = 1),
            sum(estimate * (input < 0 AND part = 2)::INTEGER),
            sum(estimate * (input < 0 AND part = 3)::INTEGER),
            sum(estimate * (input < 0 AND part = 4)::INTEGER), 1 / max(n_obs)]
            AS addends
    FROM (SELECT id, unnest(effects, recursive := true) FROM query_table(groups_in))
    JOIN (
        SELECT i, model.inputs[i].type AS type, model.inputs[i].unit AS unit,
            list_position(factors, i) AS nth
        FROM (SELECT *, unnest(factors) AS i FROM query_table(reading))) ON abs(input) = i
    GROUP BY id, nth, encode(level), type, unit;

-- A row's level of an absorbed factor. That of an interaction joins those of its parts.
CREATE OR REPLACE MACRO _het_label_of(input, cells, texts, units) AS
    CASE WHEN input.parts IS NULL THEN cells[input.place].key ELSE list_aggregate(
        list_transform(input.parts, lambda _part: coalesce(CASE
            WHEN units[_part] = 'text' THEN regexp_replace(texts[_part], '([\\:])', '\\\1', 'g')
            WHEN units[_part] = 'number' AND regexp_matches(texts[_part], '\de') THEN error(
                'het: the effect "' || input.name || '" has the part ' || texts[_part] || ', which the '
                || 'engines print differently. Fit it with whole numbers or text as its levels')
            WHEN units[_part] = 'number' AND texts[_part] NOT IN ('true', 'false') THEN cells[_part].key
            ELSE texts[_part]
        END, '\')), 'string_agg', ':') END;

-- The place of a key among an input's levels. The same spelling wins over one that a collation joins.
CREATE OR REPLACE MACRO _het_level_place(input, key) AS
    coalesce(list_position(input.level_bytes, encode(key)), list_position(input.level_keys, key));

-- The columns that `factors` describe, less a centre. `columns_in` and `rests` are by input.
CREATE OR REPLACE MACRO _het_centred_terms(factors, given, columns_in, rests, centre) AS
    list_transform(factors, lambda _pieces, _j: coalesce(
        coalesce(given[_j], list_product([1e0] || list_transform(_pieces, lambda _piece:
            coalesce(columns_in[_piece.input][coalesce(_piece.level, 1)], 'nan'))))
        - centre[_j] + CASE WHEN len(_pieces) = 1 THEN coalesce(rests[_pieces[1].input], 0) ELSE 0 END,
        'nan'));

-- Rows with their `texts`, their group's stored numbers and the reading, with `cells`, the `columns`
-- that each input gives, its `rests`, the terms that are `given` whole, and the absorbed `labels`.
CREATE OR REPLACE MACRO _het_read_rows(rows_in) AS TABLE
    WITH _het_celled AS (
        SELECT *, list_transform(texts, lambda text, j: _het_cell(text, types[j], units[j])) AS cells
        FROM query_table(rows_in)),
    _het_computed AS (SELECT *, _het_run_program(program, cells, learned) AS results FROM _het_celled)
    SELECT
        *,
        list_transform(inputs, lambda input, i: CASE
            WHEN input.recipe IS NOT NULL THEN list_transform(
                list_transform(list_filter(bases, lambda basis: basis.i = i), lambda basis: struct_pack(
                    basis, u := _het_from_origin(
                        results[list_position(computed, i)], cells[input.recipe."of"].rest,
                        basis.origin, basis.radius))),
                lambda own: _het_basis_columns(own.basis, own.u, most))[1]
            WHEN input.computed THEN [results[list_position(computed, i)]]
            WHEN input.levels IS NULL THEN [cells[input.place].number * input.conversion]
            ELSE list_transform([_het_level_place(input, cells[input.place].key)], lambda code:
                CASE WHEN seen[i][code] THEN _het_axis(len(input.levels), code, 1) END)[1]
        END) AS columns,
        list_transform(inputs, lambda input:
            CASE WHEN input.conversion = 1 AND input.levels IS NULL
                THEN cells[input.place].rest END) AS rests,
        CASE WHEN list_count(term_places) > 0 THEN list_transform(term_places, lambda place, j: CASE
            WHEN cells[place].number <> 0 AND list_bool_or(list_transform(
                terms[j], lambda piece: NOT seen[piece.input][piece.level])) THEN 'nan'::DOUBLE
            WHEN place IS NOT NULL THEN coalesce(cells[place].number, 'nan'::DOUBLE)
        END) END AS given,
        list_transform(factors, lambda i: _het_label_of(inputs[i], cells, texts, units)) AS labels
    FROM _het_computed;

-- With absorbed effects, whether a row keeps the one relation of the dropped terms, in which its levels
-- have the effect `related`.
CREATE OR REPLACE MACRO _het_keeps_relation(d, relations, kept, slack, related) AS
    list_transform(
        [_het_dropped_relation(
            relations, list_transform(kept, lambda _length: _length = 0), slack,
                range(1, len(kept) + 1))],
        lambda _relation: abs(_het_dot(_relation, d) - related) <= _het_reach(
            _relation, list_transform(d, lambda _d, _i: 1e-8 * abs(_d) + slack[_i])))[1];

-- The variance of a new row's error: its known one, or the fit's over the weight that it would have had.
CREATE OR REPLACE MACRO _het_row_noise(
    model, terms, given, columns_in, rests, mean, weighing, error_variance, known_scale
) AS
    list_transform([list_transform(model.inputs, lambda _input: _input.role)], lambda _roles: CASE
        WHEN list_contains(_roles, 'omega')
            THEN known_scale * columns_in[list_position(_roles, 'omega')][1]
        ELSE error_variance / _het_divisor(list_transform(
            [CASE WHEN model.variance = 'mean' THEN mean ELSE weighing.centre[-1] + _het_dot(
                weighing.slopes,
                _het_centred_terms(
                    model.variance_factors,
                    list_transform(model.variance_factors, lambda _same:
                        given[list_position(terms, _same)]),
                    list_transform(columns_in, lambda _own, _i:
                        CASE WHEN model.inputs[_i].origin = 'fitted' THEN [mean] ELSE _own END),
                    rests, weighing.centre))
            END],
            lambda _index:
                CASE WHEN list_contains(_roles, 'weights')
                    THEN columns_in[list_position(_roles, 'weights')][1] ELSE 1 END
                * CASE WHEN model.variance IS NULL THEN 1
                    ELSE _het_held_precision(
                        _het_precision(model.variance, _index, weighing."least"), weighing.calibration) END)[1])
    END)[1];

-- Those rows with fitted, its variance, and for a prediction interval the `noise` of the row's error.
CREATE OR REPLACE MACRO _het_score_lists(rows_in, effects, n_factors, spanned, predicting) AS TABLE
    FROM query(_het_fill(replace($$
        WITH lists_centred AS (
            SELECT
                own.*,
                _het_centred_terms(terms, given, columns, rests, centre) AS d,
                list_bool_or(list_transform(inputs, lambda input, i:
                    input.role = 'regressor' AND columns[i] IS NULL)) AS unseen,
                coalesce(list_sum(list_transform(inputs, lambda input, i:
                    CASE WHEN input.role = 'offset' THEN coalesce(columns[i][1], 'nan') END)), 0) AS shift,
                [{f: effect#.part,}][:len(factors)] AS parts,
                list_transform(range(1, 6), lambda j: 0 {f: + coalesce(effect#.addends[j], 0)})
                    AS addends
            FROM _het_read_rows('{rows}') AS own
            {f: LEFT JOIN (FROM effects_in WHERE nth = #) AS effect#
                ON effect#.id = own.id AND effect#.label = labels[#]
                    AND (NOT effect#.twinned OR encode(effect#.label) = encode(labels[#]))}),
        lists_located AS (
            SELECT
                *,
                CASE WHEN unseen IS NOT true
                    AND (len(factors) = 0 OR (list_count(parts) = len(factors)
                        AND list_min(parts) = list_max(parts)
                        AND greatest(abs(addends[3]), abs(addends[4])) <= 1e-6))
                    AND CASE
                        WHEN slack IS NULL OR NOT ({spanned} = 1 OR separated) THEN true
                        WHEN len(factors) = 0 THEN _het_is_spanned(d, combinations, kept, slack)
                        ELSE _het_keeps_relation(d, combinations, kept, slack, addends[2])
                    END
                THEN _het_finite(centre[-1] + addends[1] + _het_dot(slopes, d) + shift) END AS fitted,
                _het_apply(frame, d) AS q,
                centre[-1] + _het_dot(weighing.source, d) AS mean  -- if predicting
            FROM lists_centred)
        SELECT
            position, original, critical, fitted,
            CASE WHEN fitted IS NOT NULL AND len(factors) = 0
                AND (blind IS NULL OR _het_form(q, blind, q) <= 1e-12 * _het_dot(q, q))
                THEN _het_form(q, meat, q) END AS variance,
            NULL::DOUBLE AS noise  -- unless predicting
            _het_row_noise(  -- if predicting
                model, terms, given, columns, rests, mean, weighing,  -- if predicting
                    error_variance, known_scale) AS noise,  -- if predicting
            _het_calibrated_interval(model.estimator, fitted, noise, CASE  -- if predicting
                WHEN len(factors) = 0 THEN error_variance * _het_dot(q, q)  -- if predicting
                ELSE noise * (addends[5] + len(list_filter(squares, lambda s: s > 0))  -- if predicting
                    / weighing.calibration.df) END, ends) AS calibrated  -- if predicting
        FROM lists_located
        $$, 'effects_in', effects),
        MAP {
            'rows': rows_in, 'f': _het_count(n_factors), 'spanned': _het_flag(spanned),
            'predicting': _het_flag(predicting)
        }));
