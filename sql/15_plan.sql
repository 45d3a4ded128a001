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
CREATE OR REPLACE MACRO _het_opening(estimator) AS $$
    WITH {sources}
    model AS NOT MATERIALIZED (FROM (SELECT 1) AS _het_one(_het_one) LEFT JOIN (FROM _het_source LIMIT 0) ON true),
    grains AS NOT MATERIALIZED (
        SELECT
            {grains} least(y, 0) AS fitted,
            0 AS x1  -- if constant
        FROM model),
    model_rows AS NOT MATERIALIZED ({rows}),  -- unless ordered
    model_rows AS MATERIALIZED ({rows}),  -- if ordered
    counted_rows AS NOT MATERIALIZED (
        FROM model_rows
        UNION ALL BY NAME SELECT 0 AS g  -- unless grouped
    ),
    regressions AS (FROM _het_least_squares('counted_rows', {k}, {intercept}, NULL, '{k: x#,} y')),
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
    ),
    covaried AS (FROM _het_covariance(  -- if has_cov
        'scored', 'fit', {k}, {label}, {ways}, {lags}, {step}, {sigma2})),  -- if has_cov
    $$;

-- The slots of a call, where `k` is its number of terms and `inputs` the columns that it reads.
CREATE OR REPLACE MACRO _het_slots(source, options, k, inputs, intercept, ordered) AS map_concat(
    MAP {'fit.variance': 'NULL'},
    map_from_entries(list_transform(map_entries(options), lambda _option:
        (_option['key'], _het_string(_option['value'][1])))),
    map_from_entries(list_transform(map_entries(options), lambda _option:
        ('all ' || _option['key'], _het_strings(_option['value'])))),
    MAP {
        'k': _het_count(k),
        'names': _het_strings(_het_terms(options)),
        'intercept': intercept::VARCHAR,
        'constant': _het_count(intercept),
        'grouped': _het_count(_het_given(options, 'by')),
        'several': _het_count(CASE WHEN len(options['by']) > 1 THEN len(options['by']) ELSE 0 END),
        'spanned': _het_count(_het_values(options, 'non_estimable') = ['null']),
        'grains': _het_each_input(inputs, '_het_grain(typeof(model.@)) AS #, '),
        'ordered': _het_count(ordered),
        'timed': _het_count(_het_given(options, 'time')),
        'modelled': _het_count(options['estimator'] <> ['ols']),
        'feasible': _het_count(options['estimator'] = ['fgls']),
        'reweighs': _het_count(options['estimator'] || options['interval'] || options['omega']
            IS NOT DISTINCT FROM ['fgls', 'prediction']),
        'known_noise': _het_count(
            _het_values(options, 'interval') = ['prediction'] AND _het_given(options, 'omega')),
        'quadratic': _het_count(_het_values(options, 'degree') = ['2']),
        'streamed': _het_count(options['estimator'] <> ['gls']),
        'ar1': _het_count(_het_values(options, 'fit.omega') = ['ar1']),
        'on_mean': _het_count(_het_values(options, 'fit.variance') = ['mean']),
        'nonlinear': _het_count(
            options['fit.variance'] || options['fit.method'] IS NOT DISTINCT FROM ['mean', 'ml']),
        'whitening': _het_string(coalesce(options['fit.omega'][1], 'none')),
        'has_cov': _het_count(_het_given(options, 'cov')),
        'label': _het_string(_het_cov_label(options['cov'][1])),
        'ways': _het_count(len(_het_values(options, 'cluster'))),
        'z': _het_strings(_het_variance_columns(options['z'], 'z', k, intercept)),
        'fit_z': _het_strings(CASE WHEN options['fit.variance'] = ['mean'] THEN []
            ELSE _het_variance_columns(options['fit.z'], 'fit_z', k, intercept) END),
        'sorter': CASE WHEN _het_values(options, 'order_by') || _het_values(options, 'split_by')
            IN ([], [het_fitted()]) THEN '(fitted, fitted_rest)' ELSE 'sorter' END
    },
    -- The rows of the model, and the rows to predict.
    list_transform(
        [list_transform(
            list_filter(['_het_source', '_het_new'], lambda _name:
                _name = '_het_source' OR _het_given(options, 'new')),
            lambda _name: list_transform(
                [list_filter(inputs, lambda _needed:
                    _name = '_het_source' OR _needed['option'] = 'x' OR (
                        options['interval'] = ['prediction'] AND CASE
                            WHEN _het_given(options, 'omega') THEN _needed['option'] = 'omega'
                            ELSE _needed['option'] IN ('weights', 'fit.z')
                        END))],
                lambda _read: [
                    _het_source_text(
                        _name,
                        CASE _name WHEN '_het_new' THEN options['new'][1] ELSE source END,
                        _read || _het_key_inputs(options['by'])),
                    _het_rows_text(
                        _name,
                        list_filter(_read, lambda _one: _one['reader'] = 'number'),
                        list_filter(_read, lambda _one: _one['reader'] <> 'number'),
                        _het_key_inputs(options['by']),
                        intercept,
                        ordered OR _name = '_het_new',
                        _het_given(options, 'prefix') AND (ordered OR _name = '_het_new'),
                        _name = '_het_new')])[1])],
        lambda _texts: MAP {
            'sources': concat(_texts[1][1], _texts[2][1]),
            'rows': _texts[1][2],
            'new_rows': _texts[2][2]
        })[1]);

-- The text of a call's query. `columns` are those of the result table, and NULL for a verb that
-- gives rows, which has the text of its `ending` instead.
CREATE OR REPLACE MACRO _het_plan(source, options, columns, verb, ordered, ending) AS
    _het_unless(
        _het_fill(
            _het_opening(_het_estimator(
                options['estimator'][1], options['fit.variance'][1], options['fit.method'][1]))
            || verb,
            _het_slots(
                source, options, len(_het_terms(options)), _het_inputs(options),
                options['intercept'] = ['true'], ordered))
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
