-- A fit as a table with a row for each group. docs/storage.md states the layout, which Polars shares.

CREATE OR REPLACE MACRO _het_stored_columns() AS
    'n_obs status format_version model fit_status seen listed estimates std_errors centre slopes '
    || 'squares slack combinations meat blind inverse_information rounding df max_rank error_variance '
    || 'known_scale weighing summary effects clusters';

-- One entry of the model's `inputs`: a column of this type, or the fitted values.
CREATE OR REPLACE MACRO _het_stored_input(label, role, type) AS struct_pack(
    name := coalesce(label, 'fitted'),
    role := role,
    origin := CASE WHEN label IS NULL THEN 'fitted' ELSE 'column' END,
    "column" := label::VARCHAR,
    text := NULL::VARCHAR,
    type := type,
    unit := _het_unit(type),
    reads := list_filter([label::VARCHAR], lambda _read: _read IS NOT NULL),
    read_types := list_filter([type], lambda _type: label IS NOT NULL),
    levels := NULL::VARCHAR[],
    level_numbers := NULL::DOUBLE[],
    learned := NULL::DOUBLE[]);

-- A constant if there is one, and then a term for each input in these `places`.
CREATE OR REPLACE MACRO _het_stored_terms(constant, places) AS
    (CASE WHEN constant THEN [[]] ELSE [] END)::STRUCT(input BIGINT, level BIGINT)[][]
    || list_transform(places, lambda _place:
        [struct_pack(input := _place::BIGINT, level := NULL::BIGINT)]);

-- The column `model`. `columns` pairs each role with its names, in the order of the inputs.
CREATE OR REPLACE MACRO _het_description(
    source, columns_in, terms, intercept, estimator, cov, dist, level, variance
) AS TABLE
    WITH _het_listed AS (
        SELECT flatten(list_transform(map_entries(columns_in), lambda role:
            list_transform(role.value, lambda given: _het_stored_input(
                nullif(given, het_fitted()), role.key, coalesce(types[lower(given)], 'DOUBLE')))))
            AS inputs
        FROM (SELECT map(list(lower(column_name)), list(column_type)) AS types
            FROM query('DESCRIBE ' || source))),
    _het_placed AS (
        SELECT
            inputs,
            list_filter(range(1, len(inputs) + 1), lambda i: inputs[i].role = 'regressor') AS x,
            list_filter(range(1, len(inputs) + 1), lambda i: inputs[i].role = 'variance') AS z
        FROM _het_listed)
    SELECT struct_pack(
        estimator := estimator, cov := cov, dist := dist, variance := variance::VARCHAR,
        "window" := NULL::VARCHAR, level := level::DOUBLE, inputs := inputs, terms := terms,
        design := _het_stored_terms(intercept, x),
        factors := _het_stored_terms(intercept, x),
        variance_factors := CASE WHEN variance <> 'mean'
            THEN _het_stored_terms(true, CASE WHEN len(z) > 0 THEN z ELSE x END) END) AS model
    FROM _het_placed;

CREATE OR REPLACE MACRO het_store(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, cov := 'classical',
    level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            MAP {'fit.z': []::VARCHAR[], 'fit.method': ['two_step']},
            _het_model(y, x, "by", weights, intercept, fit, frequency),
            _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
            MAP {'level': _het_names(level), 'dist': _het_names(dist)}),
        _het_stored_columns(),
        $$
        coefficients AS (FROM _het_coefficients('covaried', {k})),
        checked AS MATERIALIZED (SELECT * EXCLUDE (directions) FROM _het_variances('coefficients')),
        described AS (FROM _het_description(
            '_het_source',
            map(
                ['key', 'response', 'regressor', 'weights', 'frequency', 'variance', 'omega'],
                [{all by}, {all y}, {all x}, {all weights}, {all frequency}, {all fit.z}, {all omega}]),
            {names}, {intercept},
            CASE
                WHEN {feasible} = 1
                    THEN concat('feasible GLS (', {fit.variance}, ', ', {fit.method}, ')')
                WHEN {modelled} = 0 THEN 'least squares'
                WHEN {ar1} = 1 THEN 'GLS (AR1)'
                ELSE 'GLS (random effects)'
            END,
            {label}, {dist}, {level}, {fit.variance})),
        weighings AS (
            SELECT g, z_origin, z_slopes, slopes AS source, least_index FROM functions  -- if feasible
            SELECT 0 AS g, [0e0] AS z_origin, [0e0] AS z_slopes, [0e0] AS source, 0e0 AS least_index  -- unless feasible
        ),
        result AS (
            SELECT
                c.key, 1 AS place, c.n AS n_obs, c.status, 1 AS format_version, described.model,
                fit.status AS fit_status,
                list_transform(described.model.inputs, lambda each: []::BOOLEAN[]) AS seen,
                list_transform(estimates, lambda each: true) AS listed,
                list_transform(estimates, lambda b: _het_finite(b)) AS estimates,
                list_transform(variances, lambda v: _het_sqrt(v)) AS std_errors,
                CASE WHEN c.estimated THEN c.origin END AS centre,
                CASE WHEN c.estimated THEN c.slopes END AS slopes,
                CASE WHEN c.estimated THEN list_transform(c.basis, lambda line, j:
                    _het_inverse(line[j] * line[j])) END AS squares,
                CASE WHEN c.estimated AND c.rank < {k}
                    THEN _het_row_slack(c.slack, c.census) END AS slack,
                CASE WHEN c.estimated THEN list_transform(c.basis, lambda line, j: CASE
                    WHEN line[j] > 0 THEN list_transform(line, lambda share: share / line[j])
                    ELSE c.relations[j][:-2]
                END) END AS combinations,
                CASE WHEN valid THEN meat END AS meat,
                CASE WHEN valid THEN list_transform(blind[1], lambda ignored, i:
                    _het_mix(list_transform(blind, lambda q: q[i]), blind)) END AS blind,
                CASE WHEN c.sound THEN c.inverse_information END AS inverse_information,
                CASE WHEN valid THEN rounding END AS rounding,
                CASE WHEN valid THEN c.df END AS df,
                CASE WHEN valid THEN max_rank END::DOUBLE AS max_rank,
                CASE WHEN c.sound THEN c.inflation * c.sse
                    / (c.n - c.rank * (c.inverse_information IS NULL)::INTEGER) END AS error_variance,
                CASE WHEN valid THEN scale END AS known_scale,
                CASE WHEN {feasible} = 1 AND c.sound THEN struct_pack(
                    centre := z_origin, slopes := z_slopes, source := w.source, "least" := least_index
                ) END AS weighing,
                struct_pack(
                    n_dropped := s.n_dropped::DOUBLE, df_resid := s.df_resid::DOUBLE,
                    r_squared := _het_finite(s.r_squared), sse := s.sse,
                    log_likelihood := s.log_likelihood, aic := s.aic, bic := s.bic,
                    iterations := s.iterations::DOUBLE, r_squared_within := NULL::DOUBLE,
                    n_singletons := NULL::DOUBLE, sweeps := NULL::DOUBLE) AS summary,
                NULL::STRUCT(input BIGINT, level VARCHAR, estimate DOUBLE, n_obs BIGINT, part BIGINT)[]
                    AS effects,
                NULL::DOUBLE[][] AS clusters
            FROM checked AS c
            JOIN fit USING (g)
            JOIN _het_glance('scored', 'checked', {k}, {intercept}, {label}, {dist}) AS s USING (g)
            LEFT JOIN weighings AS w USING (g)
            CROSS JOIN described)
        $$);
COMMENT ON MACRO TABLE het_store IS
    'A fit as a plain table, for het_score and for het.restore in Python. One row per group.';
