-- The plan of a call: check it, read the rows, fit the model, and run a verb's stages on the fit.
--
-- A verb is a template of common table expressions that ends in one named `result`. It can read:
--     fit              a row per group, described beside _het_plain_fit
--     scored           the used rows of the sound groups, described beside _het_score
--     weighted_rows    every row, with its final weight
--     covaried         the fit with its covariance, if the verb has the option cov
--     model_rows       the source's rows; if the verb is `ordered`, stored with their position
-- Each option is a slot that holds its value as a literal; _het_slots has the others.

-- The stages from the OLS fit, `start`, to `fit`. An estimator with a variance function also gives
-- `functions`, and one with a regression on z gives `equations`.
CREATE OR REPLACE MACRO _het_estimator(estimator, variance, method) AS
    CASE
        WHEN estimator = 'ols' THEN $$
            fit AS NOT MATERIALIZED (FROM start),
        $$
        WHEN estimator = 'two_way' THEN _het_two_way()
        WHEN estimator = 'gls' THEN $$
            errors AS MATERIALIZED (
                FROM _het_ar1('numbered_rows', 'start', {k}, {fit.rho})  -- if ar1
                FROM _het_random_effects('numbered_rows', 'start', {k})  -- unless ar1
            ),
            fit AS MATERIALIZED (
                FROM _het_refit('numbered_rows', 'start', 'errors', {k}, {whitening})),
        $$
        ELSE $$
            begun AS MATERIALIZED (FROM _het_fgls_start('start', {fit.variance}, {intercept})),
            unmoved AS (SELECT *, 1 AS iterations, false AS pending, false AS stuck FROM begun),
        $$ || CASE
            WHEN method = 'two_step' THEN $$
                sources AS (FROM unmoved),
            $$
            WHEN method = 'iterated' THEN $$
                sources AS MATERIALIZED (FROM _het_iterate(
                    'numbered_rows', 'begun', {k}, {fit_z}, {fit.variance}, {fit.max_iter},
                    {fit.tol})),
            $$
            WHEN variance = 'mean' THEN $$
                first_functions AS (FROM _het_mean_functions('unmoved')),
                first_weighted AS NOT MATERIALIZED (
                    FROM _het_weigh('numbered_rows', 'first_functions', {k}, {fit_z}, 'mean')),
                first_fit AS (FROM _het_refit('first_weighted', 'start', 'first_functions', {k})),
                sources AS MATERIALIZED (FROM _het_mean_maximum(
                    'numbered_rows', 'begun', 'first_fit', {k}, {fit.max_iter}, {fit.tol})),
            $$
            ELSE $$
                equations AS MATERIALIZED (FROM _het_z_maximum(
                    'numbered_rows', 'begun', {k}, {fit_z}, {fit.variance}, {fit.max_iter},
                    {fit.tol})),
                sources AS (
                    SELECT begun.*, iterations, pending, stuck
                        FROM begun LEFT JOIN equations USING (g)),
            $$
        END || CASE WHEN variance <> 'mean' AND method <> 'ml' THEN $$
            equations AS MATERIALIZED (FROM _het_variance_regression(
                'numbered_rows', 'sources', {k}, {fit_z}, {fit.variance})),
        $$ ELSE '' END || $$
            functions AS MATERIALIZED (
                FROM _het_mean_functions('sources')  -- if on_mean
                FROM _het_variance_functions('sources', 'equations')  -- unless on_mean
            ),
            reweighted AS NOT MATERIALIZED (
                FROM _het_weigh('numbered_rows', 'functions', {k}, {fit_z}, {fit.variance})),
            weighted_fit AS MATERIALIZED (FROM _het_refit('reweighted', 'start', 'functions', {k})),
        $$ || CASE WHEN method = 'two_step' THEN $$
            refitted AS NOT MATERIALIZED (FROM weighted_fit),
        $$ ELSE $$
            refitted AS MATERIALIZED (FROM _het_uncollapsed(
                'numbered_rows', 'start', 'functions', 'weighted_fit', {k}, {fit_z},
                {fit.variance})),
        $$ END || CASE
            WHEN method <> 'ml' THEN $$
                fit AS NOT MATERIALIZED (FROM refitted),
            $$
            WHEN variance = 'mean' THEN $$
                fit AS MATERIALIZED (
                    FROM _het_mean_fit('numbered_rows', 'refitted', 'sources', {k})),
            $$
            ELSE $$
                fit AS NOT MATERIALIZED (
                    SELECT * REPLACE (_het_identity({k}, 1) AS inverse_information) FROM refitted),
            $$
        END
    END;

-- DuckDB 1 ignores the collation of a key that is one of several, so groups that it would join
-- must not be fitted apart.
CREATE OR REPLACE MACRO _het_one_spelling(spellings) AS
    CASE WHEN spellings = 1 THEN true ELSE error(
        'het: a column of by has a collation, under which different spellings in it are one value. '
        || 'With several keys that needs DuckDB 2; or give each value one spelling, as with lower()'
    ) END;

-- The stages that every verb starts with. With no `by` there is one group even if there are no
-- rows, so a row is added that is not used. The OLS rows are scored by key, which saves a join.
CREATE OR REPLACE MACRO _het_opening(estimator, arrangement := '') AS $$
    WITH _het_source AS NOT MATERIALIZED (
        FROM query_table({source})  -- unless file
        FROM _het_open({source}, {inputs})  -- if file
    ),
    _het_new AS NOT MATERIALIZED (FROM _het_open({new}, {new_inputs})),  -- if predicts
    model AS NOT MATERIALIZED (FROM _het_types('_het_source')),
    grains AS NOT MATERIALIZED (
        SELECT *, least(y, 0) AS fitted, {constant: 0 AS x1}
        FROM (SELECT {grains} FROM model WHERE true OR row({input_names} 0) IS NULL)),
    model_rows AS {flowing: NOT} MATERIALIZED (  -- unless arranged
    given_rows AS (  -- if arranged
        FROM _het_rows('_het_source', {inputs}, {intercept}, {ordered}, {whole}, false)),
    $$ || arrangement || $$
    counted_rows AS NOT MATERIALIZED (
        SELECT * REPLACE (w * copies AS w) FROM model_rows
        UNION ALL BY NAME SELECT 0 AS g  -- unless grouped
    ),
    withins AS (FROM _het_least_squares('counted_rows', {k}, false, 'absorbed')),  -- if factors
    every_regression AS (  -- if windowed
    regressions AS (  -- unless windowed
        FROM _het_with_effects('withins', 'absorbed', {ways} > 0)  -- if factors
        FROM _het_least_squares(  -- unless factors
            'counted_rows', {k}, {intercept}, NULL, '{k: x#,} y', {counts})  -- unless factors
    ),
    regressions AS (FROM _het_full_windows('every_regression', 'ambiguous', {min_rows})),  -- if windowed
    keyed_start AS MATERIALIZED (
        SELECT * REPLACE (n_rows + {grouped} - 1 AS n_rows), g AS key, row_number() OVER () AS id
        FROM _het_plain_fit('regressions')
        QUALIFY _het_one_spelling(count(*) OVER (PARTITION BY {several: g.key#,} 0))  -- if several
    ),
    start AS NOT MATERIALIZED (SELECT * REPLACE (id AS g) FROM keyed_start),
    numbered_rows AS NOT MATERIALIZED (FROM _het_numbered('model_rows', 'keyed_start')),
    $$ || estimator || $$
    weighted_rows AS NOT MATERIALIZED (
        FROM _het_weigh('numbered_rows', 'functions', {k}, {fit_z}, {fit.variance})  -- if feasible
        FROM numbered_rows  -- unless feasible
    ),
    sound_fit AS NOT MATERIALIZED (
        FROM fit WHERE sound  -- if modelled
        FROM keyed_start WHERE sound  -- unless modelled
    ),
    projected AS {streamed: NOT} MATERIALIZED (
        FROM _het_score('weighted_rows', 'sound_fit', {k}, {whitening})  -- if modelled
        FROM _het_score('model_rows', 'sound_fit', {k})  -- unless modelled
    ),
    scored AS NOT MATERIALIZED (
        FROM _het_mean_influence('projected', 'fit', {k})  -- if nonlinear
        FROM projected  -- unless nonlinear
        WHERE _het_unless(true, {unwhitened})  -- if two_way
    ),
    covaried AS (FROM _het_covariance(  -- if has_cov
        'scored', 'fit', {k}, {label}, {ways}, {lags}, {step}, {sigma2})),  -- if has_cov
    $$;

-- The slots of a call, where `k` is its number of terms and `inputs` the columns that it reads.
CREATE OR REPLACE MACRO _het_slots(source, options, k, inputs, intercept, ordered) AS map_concat(
    MAP {'fit.variance': 'NULL'},
    _het_option_slots(options),
    CASE WHEN options['window.time'] IS NULL THEN MAP {} ELSE _het_window_slots(options) END,
    MAP {
        'k': k,
        'several': CASE WHEN len(options['by']) > 1 THEN len(options['by']) ELSE 0 END,
        'ways': len(_het_values(options, 'cluster')),
        'factors': len(_het_values(options, 'absorb'))
    }::MAP(VARCHAR, VARCHAR),
    map_from_entries(list_transform(
        map_entries(MAP {
            'file': _het_is_file(source),
            'constant': intercept,
            'windowed': len(options['window.time']) > 0,
            'arranged': len(options['window.time']) > 0 OR len(options['absorb']) > 0,
            'grouped': len(options['by']) > 0,
            'ordered': ordered,
            'flowing': NOT ordered,
            'whole': ordered AND options['prefix'] IS NOT NULL,
            'predicts': options['new'] IS NOT NULL,
            'spanned': options['non_estimable'][1] = 'null',
            'timed': len(options['time']) > 0,
            'modelled': options['estimator'][1] <> 'ols',
            'feasible': options['estimator'][1] = 'fgls',
            'streamed': options['estimator'][1] <> 'gls' OR len(options['fit.period']) > 0,
            'two_way': len(options['fit.period']) > 0,
            'reweighs': options['estimator'] || options['interval'] || options['omega']
                = ['fgls', 'prediction'],
            'known_noise': options['interval'][1] = 'prediction' AND len(options['omega']) > 0,
            'quadratic': options['degree'][1] = '2',
            'ar1': options['fit.omega'][1] = 'ar1',
            'on_mean': options['fit.variance'][1] = 'mean',
            'nonlinear': options['fit.variance'] || options['fit.method'] = ['mean', 'ml'],
            'has_cov': options['cov'] IS NOT NULL
        }),
        lambda _flag: (_flag['key'], CASE WHEN _flag['value'] THEN '1' ELSE '0' END))),
    MAP {
        'source': _het_string(source),
        'intercept': intercept::VARCHAR,
        'inputs': _het_inputs_text(inputs),
        'new_inputs': _het_inputs_text(list_filter(inputs, lambda _needed:
            _needed['option'] IN ('x', 'by') OR (options['interval'][1] = 'prediction' AND CASE
                WHEN len(options['omega']) > 0 THEN _needed['option'] = 'omega'
                ELSE _needed['option'] IN ('weights', 'fit.z')
            END))),
        'input_names': _het_each_input(inputs, '{1}, '),
        'grains': _het_each_input(inputs, '_het_grain(typeof(model.{1})) AS {0}, '),
        'counts': CASE WHEN len(options['frequency']) > 0 THEN '''copies''' ELSE '''rows''' END,
        'names': _het_strings(_het_terms(options)),
        'nodes': _het_nodes(list_transform(options['absorb'], lambda _name, _nth: 'factor' || _nth)),
        'two_nodes': _het_nodes(['series', 'period']),
        'unwhitened': _het_string('two-way random effects have no whitened rows in SQL, and so '
            || 'only their coefficients, classical errors and components; use Polars for the rest'),
        'whitening': '''' || coalesce(options['fit.omega'][1], 'none') || '''',
        'label': _het_string(_het_cov_label(options['cov'][1])),
        'z': _het_variance_columns(options['z'], 'z', k, intercept),
        'fit_z': CASE WHEN options['fit.variance'][1] = 'mean' THEN '[]::VARCHAR[]'
            ELSE _het_variance_columns(options['fit.z'], 'fit_z', k, intercept) END,
        'sorter': CASE WHEN coalesce(options['order_by'][1], options['split_by'][1]) <> het_fitted()
            THEN 'sorter' ELSE '(fitted, fitted_rest)' END
    });

-- The text of a call's query. `columns` are those of the result table, and NULL for a verb that
-- gives rows, which has the text of its `ending` instead.
CREATE OR REPLACE MACRO _het_plan(source, options, columns, verb, ordered, ending) AS
    _het_unless(
        _het_fill(
            _het_opening(
                _het_estimator(
                    CASE WHEN len(options['fit.period']) > 0 THEN 'two_way'
                        ELSE options['estimator'][1] END,
                    options['fit.variance'][1], options['fit.method'][1]),
                CASE
                    WHEN len(options['absorb']) > 0 THEN _het_absorption()
                    WHEN len(options['window.time']) > 0 THEN _het_windows()
                    ELSE ''
                END)
            || verb,
            list_transform(
                [struct_pack(
                    k := len(_het_terms(options)),
                    inputs := _het_inputs(options),
                    intercept := options['intercept'][1] = 'true')],
                lambda _m: _het_slots(
                    source, options, _m['k'], _m['inputs'], _m['intercept'], ordered))[1])
        || CASE
            WHEN columns IS NULL THEN ending
            ELSE _het_table_text(options['by'], string_split(columns, ' '))
        END,
        _het_first_complaint(options));

-- Run a verb.
CREATE OR REPLACE MACRO _het_run(source, options, columns, verb, ordered := false, ending := '')
    AS TABLE
    FROM query(list_transform(
        [options], lambda _call: _het_plan(source, _call, columns, verb, ordered, ending))[1]);
