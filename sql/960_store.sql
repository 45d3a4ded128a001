-- A fit as a table with a row for each group. docs/storage.md states the layout, which Polars shares.

CREATE OR REPLACE MACRO _het_stored_columns() AS
    'n_obs status format_version model fit_status seen listed estimates std_errors centre slopes '
    || 'squares slack combinations meat blind inverse_information rounding df max_rank error_variance '
    || 'known_scale weighing summary effects clusters';

-- The type of an input. That of one with levels is named as Polars would, so that they read back.
CREATE OR REPLACE MACRO _het_stored_type(type, has_levels) AS
    CASE
        WHEN NOT has_levels THEN type
        WHEN regexp_full_match(type, 'U?(TINYINT|SMALLINT|INTEGER)|BIGINT') THEN 'Int64'
        WHEN type LIKE 'DECIMAL%' THEN '["Decimal", ' || replace(type[9:-2], ',', ', ') || ']'
        ELSE coalesce(MAP {
            'BOOLEAN': 'Boolean', 'UBIGINT': 'UInt64', 'HUGEINT': 'Int128', 'FLOAT': 'Float32',
            'TIMESTAMP_NS': '["Datetime", "ns", null]', 'TIMESTAMPTZ_NS': '["Datetime", "ns", "UTC"]'}[type], type)
    END;

-- One entry of the model's `inputs`: a column of this type, or the fitted values.
CREATE OR REPLACE MACRO _het_stored_input(label, role, type, levels) AS
    list_transform([_het_stored_type(type, levels IS NOT NULL OR role = 'absorbed')], lambda _type:
        struct_pack(
            name := coalesce(label, 'fitted'),
            role := role,
            origin := CASE WHEN label IS NULL THEN 'fitted' ELSE 'column' END,
            "column" := label::VARCHAR,
            text := NULL::VARCHAR,
            type := _type,
            unit := _het_unit(type),
            reads := list_filter([label::VARCHAR], lambda _read: _read IS NOT NULL),
            read_types := list_filter([_type], lambda _own: label IS NOT NULL),
            levels := levels,
            level_numbers := list_transform(levels, lambda _level: CASE
                WHEN type = 'BOOLEAN' THEN (_level = 'true')::DOUBLE
                WHEN _het_is_numeric(type) OR type = 'DATE' THEN TRY_CAST(_level AS DOUBLE)
                WHEN _het_is_temporal(type) THEN TRY_CAST(_level AS DOUBLE)
                    / CASE WHEN type = 'TIME' THEN 1e9 ELSE _het_tick_rate(type) END
            END),
            learned := NULL::DOUBLE[]))[1];

-- A constant if there is one, and then the terms of the `entries` with a role. A category is one
-- term, or if `expanded` one for each of its dummies.
CREATE OR REPLACE MACRO _het_stored_terms(constant, entries, role, expanded) AS
    (CASE WHEN constant THEN [[]] ELSE [] END)::STRUCT(input BIGINT, level BIGINT)[][]
    || flatten(list_transform(entries, lambda _entry, _place: list_transform(
        CASE
            WHEN _entry.role <> role THEN []
            WHEN _entry.category IS NULL THEN [NULL]
            WHEN expanded THEN range(1 + _entry.category.contrast, len(_entry.category.levels) + 1)
            ELSE [nullif(1 - _entry.category.contrast, 0)]
        END,
        lambda _level: [struct_pack(input := _place::BIGINT, level := _level::BIGINT)])));

-- The model's inputs in order, each with its name, role, and category. `columns_in` pairs each role
-- with its names in the call.
CREATE OR REPLACE MACRO _het_stored_entries(columns_in, categories) AS
    flatten(list_transform(map_entries(columns_in), lambda _role: list_transform(
        list_filter(_role.value, lambda _given: _given <> _het_further_dummy()),
        lambda _given: struct_pack(
            name := coalesce(_het_category_parts(_given)[1], nullif(_given, het_fitted())),
            role := _role.key,
            category := list_filter(categories, lambda _known:
                _known.name = _het_category_parts(_given)[1]
                AND (_known.option = 'x') = (_role.key = 'regressor'))[1]))));

-- Stop if a column has other levels in z than in x, as a stored model has one list for it.
CREATE OR REPLACE MACRO _het_one_order(categories) AS
    _het_unless(true, 'to be stored, the category "'
        || list_filter(categories, lambda _one: len(list_filter(
        categories, lambda _two: lower(_two.name) = lower(_one.name) AND _two.levels <> _one.levels)) > 0
    )[1].name || '" must have the same levels in x and z');

-- The column `model`, from groups that have their `entries` and the names of all terms.
CREATE OR REPLACE MACRO _het_description(
    source, groups_in, intercept, estimator, cov, dist, level, variance
) AS TABLE
    SELECT struct_pack(
        estimator := estimator, cov := cov, dist := dist, variance := variance::VARCHAR,
        "window" := NULL::VARCHAR, level := level::DOUBLE,
        inputs := list_transform(entries, lambda entry: _het_stored_input(
            entry.name, entry.role, coalesce(types[lower(entry.name)], 'DOUBLE'),
            entry.category.levels)),
        terms := list_select(every_name, places),
        design := _het_stored_terms(intercept, entries, 'regressor', false),
        factors := _het_stored_terms(intercept, entries, 'regressor', true),
        variance_factors := CASE WHEN variance <> 'mean' THEN _het_stored_terms(
            true, entries,
            CASE WHEN list_contains(list_transform(entries, lambda entry: entry.role), 'variance')
                THEN 'variance' ELSE 'regressor' END,
            true) END) AS model
    FROM (FROM query_table(groups_in) LIMIT 1),
        (SELECT map(list(lower(column_name)), list(column_type)) AS types
            FROM query('DESCRIBE ' || source));

-- The columns that a category has for levels that no group has are left out.
CREATE OR REPLACE MACRO _het_storing() AS $$
    coefficients AS (FROM _het_coefficients('covaried', {k})),
    checked AS MATERIALIZED (
        SELECT
            * EXCLUDE (directions),
            {names} AS listed,
            {all_names} AS every_name,
            _het_places(every_name) AS places,
            _het_places(['Intercept'] || {all_fit_z_names}) AS z_places,
            _het_row_slack(slack, census) AS row_slack,
            _het_stored_entries(
                map(
                    ['key', 'response', 'regressor', 'weights', 'frequency', 'absorbed', 'variance',
                        'omega'],
                    [{all by}, {all y}, {all x}, {all weights}, {all frequency}, {all absorb},
                        {all fit.z}, {all omega}]),
                {categories}) AS entries
        FROM _het_variances('coefficients')
        WHERE _het_one_order({categories})  -- if categorical
    ),
    described AS (FROM _het_description(
        '_het_source', 'checked', {intercept}, {estimator_name}, {label}, {dist}, {level}, {variance})),
    stored_effects AS (
        FROM _het_stored_effects('checked', {k}, len({all absorb}))  -- if absorbs
        SELECT  -- unless absorbs
            0 AS g, NULL::DOUBLE[] AS slack, NULL::DOUBLE AS spread_y,  -- unless absorbs
                NULL::DOUBLE AS n_singletons,  -- unless absorbs
            NULL::DOUBLE AS sweeps, NULL::STRUCT(  -- unless absorbs
                input BIGINT, level VARCHAR, estimate DOUBLE, n_obs BIGINT,  -- unless absorbs
                    part BIGINT)[] AS effects  -- unless absorbs
    ),
    result AS (
        SELECT
            c.key, 1 AS place, c.n AS n_obs, c.status, 1 AS format_version, described.model,
            fit.status AS fit_status,
            list_transform(entries, lambda entry: coalesce(entry.category.seen, [])) AS seen,
            list_transform(places, lambda j: c.listed[j] IS NOT NULL) AS listed,
            list_transform(places, lambda j: _het_finite(estimates[j])) AS estimates,
            list_transform(places, lambda j: _het_sqrt(variances[j])) AS std_errors,
            list_select(
                CASE
                    WHEN c.estimated THEN c.origin
                    WHEN c.n > 0 AND {constant} = 1 THEN c.centroid
                END,
                places || [{k} + 1]) AS centre,
            CASE WHEN c.estimated THEN list_select(c.slopes, places) END AS slopes,
            CASE WHEN c.estimated THEN list_transform(places, lambda j:
                _het_inverse(c.basis[j][j] * c.basis[j][j])) END AS squares,
            CASE WHEN c.estimated AND c.rank - c.absorbed < c.width
                THEN list_select(coalesce(e.slack, row_slack), places) END AS slack,
            CASE WHEN c.estimated THEN _het_block(list_transform(c.basis, lambda line, j: CASE
                WHEN line[j] > 0 THEN list_transform(line, lambda share: share / line[j])
                ELSE c.relations[j][:-2]
            END), places) END AS combinations,
            CASE WHEN valid THEN _het_block(meat, places) END AS meat,
            CASE WHEN valid THEN _het_block(list_transform(blind[1], lambda ignored, i:
                _het_mix(list_transform(blind, lambda q: q[i]), blind)), places) END AS blind,
            CASE WHEN c.sound THEN _het_block(c.inverse_information, places) END AS inverse_information,
            CASE WHEN valid THEN list_select(rounding, places) END AS rounding,
            CASE WHEN valid THEN c.df END AS df,
            CASE WHEN valid THEN max_rank END::DOUBLE AS max_rank,
            CASE WHEN c.sound THEN c.inflation * c.sse
                / (c.n - c.rank * (c.inverse_information IS NULL)::INTEGER) END AS error_variance,
            CASE WHEN valid THEN scale END AS known_scale,
            CASE WHEN c.sound AND w.weighing IS NOT NULL THEN struct_pack(
                centre := list_select(w.weighing.centre, z_places)
                    || CASE WHEN {variance} = 'mean' THEN [] ELSE w.weighing.centre[-1:] END,
                slopes := list_select(w.weighing.slopes, z_places),
                source := list_select(w.weighing.source, places),
                "least" := w.weighing."least") END AS weighing,
            struct_pack(
                n_dropped := s.n_dropped::DOUBLE,
                df_resid := coalesce(s.df_resid, {absorbs: c.n - coalesce(c.absorbed, 0),} NULL)::DOUBLE,
                r_squared := _het_finite(CASE WHEN {absorbs} = 0 THEN s.r_squared
                    WHEN s.df_resid > 0 THEN 1 - s.sse / _het_divisor(spread_y) END),
                sse := s.sse, log_likelihood := s.log_likelihood, aic := s.aic, bic := s.bic,
                iterations := s.iterations::DOUBLE,
                r_squared_within := _het_finite(CASE WHEN spread_y > 0 AND s.df_resid > 0
                    THEN c.explained / _het_divisor(c.explained + c.sse) END),
                n_singletons := n_singletons::DOUBLE, sweeps := sweeps::DOUBLE) AS summary,
            e.effects,
            NULL::DOUBLE[][] AS clusters
        FROM checked AS c
        JOIN fit USING (g)
        JOIN _het_glance('scored', 'checked', {k}, {intercept}, {label}, {dist}) AS s USING (g)
        LEFT JOIN (<<weighing>>) AS w USING (g)
        LEFT JOIN stored_effects AS e USING (g)
        CROSS JOIN described)
    $$;

CREATE OR REPLACE MACRO het_store(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, cov := 'classical',
    level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            MAP {'fit.z': []::VARCHAR[], 'absorb': []::VARCHAR[]},
            _het_absorbing(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
            MAP {'level': _het_names(level), 'dist': _het_names(dist)}),
        _het_stored_columns(),
        _het_link(
            _het_storing(), slots := MAP {'absorbs': _het_flag(len(_het_names(absorb)) > 0)}));
COMMENT ON MACRO TABLE het_store IS
    'A fit as a plain table, for het_score and for het.restore in Python. One row per group.';
