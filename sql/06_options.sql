-- A call's options, and their checks.
--
-- A call is a map from each option's name to its values as text: none for NULL, one, or a list.
-- The options of the estimator have the prefix "fit.".

-- A value, unless there is a complaint. error(NULL) raises nothing.
CREATE OR REPLACE MACRO _het_unless(value, complaint) AS
    coalesce(error('het: ' || complaint), value);

-- The name that stands for the fitted values.
CREATE OR REPLACE MACRO het_fitted() AS '__het_fitted';
COMMENT ON MACRO het_fitted IS
    'Stands for the fitted values in z, order_by and split_by, as in z := [het_fitted()].';

CREATE OR REPLACE MACRO het_fit_gls(omega, "time" := NULL, unit := NULL, rho := NULL) AS MAP {
    'estimator': ['gls'],
    'fit.omega': _het_names(omega),
    CASE WHEN omega::VARCHAR = 'random_effects' THEN 'fit.period' ELSE 'fit.time' END:
        _het_names("time"),
    'fit.unit': _het_names(unit),
    'fit.rho': _het_names(rho)
};
COMMENT ON MACRO het_fit_gls IS
    'A value for the option fit: work on the fit of het_gls with these options.';

CREATE OR REPLACE MACRO het_fit_fgls(
    z := NULL, variance := 'exp', method := 'two_step', max_iter := 100, tol := 1e-8
) AS MAP {
    'estimator': ['fgls'],
    'fit.z': _het_names(z),
    'fit.variance': _het_names(variance),
    'fit.method': _het_names(method),
    'fit.max_iter': _het_names(max_iter),
    'fit.tol': _het_names(tol)
};
COMMENT ON MACRO het_fit_fgls IS
    'A value for the option fit: work on the fit of het_fgls with these options.';

-- The options that every verb has.
CREATE OR REPLACE MACRO _het_model(y, x, keys, weights, intercept, fit, frequency := NULL)
    AS map_concat(
    MAP {
        'y': _het_names(y),
        'x': _het_names(x),
        'by': _het_names(keys),
        'weights': _het_names(weights),
        'frequency': _het_names(frequency),
        'intercept': _het_names(intercept),
        'estimator': CASE WHEN fit IS NULL THEN ['ols'] ELSE []::VARCHAR[] END
    },
    _het_unless(
        TRY_CAST(fit AS MAP(VARCHAR, VARCHAR[])),
        CASE WHEN 'BOOLEAN' IN (typeof(x), typeof(keys), typeof(weights))
            THEN 'an option is written with :=, as in cov := ''HC1''; with = it is a comparison'
        END));

-- The same, for a verb that needs each row on its own.
CREATE OR REPLACE MACRO _het_uncounted(model, frequency, verb) AS
    _het_unless(model, CASE WHEN len(_het_names(frequency)) > 0
        THEN verb || ' takes no frequency in SQL; repeat the rows' END);

-- The options of a covariance.
CREATE OR REPLACE MACRO _het_cov(cov, cluster, clock, lags, step, omega, sigma2) AS MAP {
    'cov': _het_names(cov),
    'cluster': _het_names(cluster),
    'time': _het_names(clock),
    'lags': _het_names(lags),
    'step': _het_names(step),
    'omega': _het_names(omega),
    'sigma2': _het_names(sigma2)
};

-- An option's values, and whether it has any.
CREATE OR REPLACE MACRO _het_values(options, option) AS
    coalesce(options[option], []);

CREATE OR REPLACE MACRO _het_given(options, option) AS
    coalesce(len(options[option]) > 0, false);

CREATE OR REPLACE MACRO _het_covariances() AS [
    'classical', 'HC0', 'HC1', 'HC2', 'HC3', 'HC4', 'HC4m', 'HC5',
    'cluster', 'CR0', 'CR1', 'CR3', 'newey_west', 'driscoll_kraay', 'known'];

-- A covariance's label, from its name in any letter case.
CREATE OR REPLACE MACRO _het_cov_label(cov) AS
    replace(replace(replace(lower(cov), 'hc', 'HC'), 'cr1', 'cluster'), 'cr', 'CR');

-- A step of time such as INTERVAL 1 DAY, '1d' or '1mo'. It is NULL for a number.
CREATE OR REPLACE MACRO _het_interval(step) AS
    CASE WHEN TRY_CAST(step AS DOUBLE) IS NULL THEN TRY_CAST(
        regexp_replace(
            regexp_replace(regexp_replace(step, '(\d)mo($|\d)', '\1mon\2'), '(\d)q', '\1quarter'),
            '([a-z])(\d)', '\1 \2', 'g')
        AS INTERVAL) END;

-- The whole months of an interval.
CREATE OR REPLACE MACRO _het_months(span) AS
    12 * year(span) + month(span);

CREATE OR REPLACE MACRO _het_choices(option) AS
    CASE
        WHEN option IN ('intercept', 'studentize', 'cross', 'ordered') THEN ['true', 'false']
        WHEN option = 'cov' THEN _het_covariances()
        WHEN option = 'dist' THEN ['t', 'normal']
        WHEN option = 'form' THEN ['lm', 'f']
        WHEN option = 'degree' THEN ['1', '2']
        WHEN option = 'alternative' THEN ['increasing', 'decreasing', 'two-sided']
        WHEN option = 'interval' THEN ['confidence', 'prediction']
        WHEN option = 'non_estimable' THEN ['keep', 'null']
        WHEN option = 'fit.omega' THEN ['ar1', 'random_effects']
        WHEN option = 'fit.variance' THEN ['exp', 'linear', 'sd', 'mean']
        WHEN option = 'fit.method' THEN ['two_step', 'iterated', 'ml']
    END;

-- What an option must be, if it is not; `value` is its first value, and `number` that as a number.
CREATE OR REPLACE MACRO _het_requirement(option, items, value, number, choices) AS
    CASE
        WHEN list_count(items) < len(items) THEN 'free of NULLs'
        WHEN option IN (
            'x', 'by', 'z', 'fit.z', 'cluster', 'absorb', 'terms', 'lhs', 'rhs', 'equation')
            THEN NULL
        WHEN len(items) > 1 THEN 'one value'
        WHEN value IS NULL AND (option LIKE 'window.%' OR option IN (
            'lags', 'step', 'sigma2', 'interval', 'fit.rho')) THEN NULL
        WHEN choices IS NOT NULL AND list_contains(
            choices, CASE WHEN option = 'cov' THEN _het_cov_label(value) ELSE value END) IS NOT true
            THEN 'one of ' || _het_join(choices, ', ')
        WHEN option = 'y' AND value IS NULL THEN 'the name of a column'
        WHEN option = 'prefix' AND value IS NULL THEN 'text'
        WHEN option IN ('level', 'alpha') AND (number > 0 AND number < 1) IS NOT true
            THEN 'above 0 and below 1'
        WHEN option = 'drop' AND (number >= 0 AND number < 1) IS NOT true
            THEN 'at least 0 and below 1'
        WHEN option = 'fit.rho' AND (abs(number) < 1) IS NOT true THEN 'above -1 and below 1'
        WHEN option IN ('sigma2', 'fit.tol') AND (number > 0) IS NOT true THEN 'above 0'
        WHEN option = 'lags' AND (number >= 0 AND number % 1 = 0) IS NOT true
            THEN 'a whole number, at least 0'
        WHEN option IN ('fit.max_iter', 'window.rows', 'window.min_rows') AND (number >= 1 AND number % 1 = 0) IS NOT true
            THEN 'a whole number, at least 1'
        WHEN option IN ('step', 'window.period', 'window.every')
            AND coalesce(number, list_transform([_het_interval(value)], lambda _span:
            CASE WHEN _het_months(_span) = 0
                OR _span - to_months(_het_months(_span)::INTEGER) = INTERVAL 0 DAY
                THEN epoch(_span) END)[1], 0) <= 0
            THEN 'above 0: a number, an interval of months, or an interval of days and less'
    END;

-- The complaint about one option, or NULL.
CREATE OR REPLACE MACRO _het_complaint(option, items) AS
    replace(option, 'fit.', '') || ' must be '
    || list_transform(
        [struct_pack(
            number := _het_finite(TRY_CAST(items[1] AS DOUBLE)), choices := _het_choices(option))],
        lambda _read:
            _het_requirement(option, items, items[1], _read['number'], _read['choices']))[1]
    || '; got ' || CASE WHEN len(items) > 1 THEN items::VARCHAR ELSE _het_string(items[1]) END;

-- Options that go with certain values of another: (option, other, values, whether it is required).
-- One that would be ignored is refused, since the result would not be what was meant.
CREATE OR REPLACE MACRO _het_pairings() AS [
    ('cluster', 'cov', ['cluster', 'cr0', 'cr1', 'cr3'], true),
    ('time', 'cov', ['newey_west', 'driscoll_kraay'], true),
    ('lags', 'cov', ['newey_west', 'driscoll_kraay'], false),
    ('step', 'cov', ['newey_west', 'driscoll_kraay'], false),
    ('omega', 'cov', ['known'], true),
    ('sigma2', 'cov', ['known'], false),
    ('fit.time', 'fit.omega', ['ar1'], true),
    ('fit.period', 'fit.omega', ['random_effects'], false),
    ('fit.rho', 'fit.omega', ['ar1'], false),
    ('fit.unit', 'fit.omega', ['random_effects'], true),
    ('fit.z', 'fit.variance', ['exp', 'linear', 'sd'], false)
]::STRUCT(option VARCHAR, other VARCHAR, choices VARCHAR[], required BOOLEAN)[];

-- The complaint about a pairing, or NULL.
CREATE OR REPLACE MACRO _het_mismatch(options, pair) AS
    replace(
        CASE
            WHEN options[pair['other']] IS NULL THEN NULL
            WHEN list_contains(pair['choices'], lower(options[pair['other']][1])) THEN
                CASE WHEN pair['required'] AND NOT _het_given(options, pair['option']) THEN format(
                    '{} := ''{}'' needs the option {}, the name of a column',
                    pair['other'], options[pair['other']][1], pair['option']) END
            WHEN _het_given(options, pair['option']) THEN format(
                'the option {0} has no meaning with {1} := ''{2}''; give {1} := ''{3}''',
                pair['option'], pair['other'], options[pair['other']][1],
                _het_join(pair['choices'], ''' or '''))
        END,
        'fit.', '');

-- The number of terms that a regression may have.
CREATE OR REPLACE MACRO _het_max_terms() AS 250;

-- The complaint about a regression that is too large, or NULL.
CREATE OR REPLACE MACRO _het_too_wide(what, terms, way_out) AS
    CASE WHEN terms > _het_max_terms() THEN
        format('{} has {} terms, and the limit is {}; {}', what, terms, _het_max_terms(), way_out)
    END;

-- The first name that occurs twice, in any letter case, as DuckDB compares names.
CREATE OR REPLACE MACRO _het_repeated(names) AS
    list_filter(names, lambda _name, _nth:
        list_position(list_transform(names, lambda _other: lower(_other)), lower(_name)) < _nth)[1];

-- The names of the model's terms.
CREATE OR REPLACE MACRO _het_terms(options) AS
    CASE WHEN options['intercept'] = ['true'] THEN ['Intercept'] ELSE [] END || options['x'];

-- The first complaint about an option on its own, or NULL.
CREATE OR REPLACE MACRO _het_option_complaint(options) AS
    list_any_value(list_transform(map_entries(options), lambda _entry:
        _het_complaint(_entry['key'], _entry['value'])));

-- Each option as a slot that holds its value as a literal, and "all option" its list of values.
CREATE OR REPLACE MACRO _het_option_slots(options) AS
    map_from_entries(flatten(list_transform(map_entries(options), lambda _option: [
        (_option['key'], _het_string(_option['value'][1])),
        ('all ' || _option['key'], _het_strings(_option['value']))])));

-- The first complaint about a call, or NULL.
CREATE OR REPLACE MACRO _het_first_complaint(options) AS coalesce(
    CASE WHEN lower(options['cov'][1]) = 'cr2'
        THEN 'CR2 needs a matrix root for each cluster, and is only in Polars; CR3 is here' END,
    _het_option_complaint(options),
    CASE WHEN lower(options['cov'][1]) = 'cr3' AND len(options['cluster']) > 1
        THEN 'CR3 is defined for one clustering; CR0 and CR1 take several' END,
    CASE WHEN lower(options['cov'][1]) = 'cr3'
        AND options['fit.variance'] || options['fit.method'] = ['mean', 'ml']
        THEN 'CR3 needs an estimate that is linear in y; use CR1' END,
    CASE WHEN len(options['absorb']) > 0 THEN CASE
        WHEN options['estimator'] <> ['ols'] OR len(options['frequency']) > 0
            OR list_contains(options['z'], het_fitted())
            THEN 'absorb takes no fit, frequency or het_fitted() in SQL'
        WHEN lower(options['cov'][1]) IN ('cr3', 'known')
            OR (len(options['absorb']) > 1 AND regexp_matches(options['cov'][1], '[2-5]'))
            THEN 'with absorb, SQL has no CR3 or known errors, and HC2 and up only for one factor; '
                || 'use cov := ''HC1'' or ''cluster'''
    END END,
    CASE WHEN options['estimator'] = []
        THEN 'fit must be het_fit_gls(...) or het_fit_fgls(...)' END,
    CASE WHEN options['estimator'] = ['gls'] AND lower(options['cov'][1]) = 'known'
        THEN 'cov := ''known'' has no meaning after gls, which has its own omega' END,
    CASE WHEN len(options['frequency']) > 0 THEN CASE
        WHEN len(options['weights']) > 0 THEN 'give weights or frequency, and not both'
        ELSE list_filter(
            [nullif(options['estimator'][1], 'fgls'), options['fit.method'][1], lower(options['cov'][1])],
            lambda _how: _how IN ('gls', 'iterated', 'ml', 'newey_west'))[1]
            || ' takes no frequency in SQL; repeat the rows'
    END END,
    list_any_value(list_transform(_het_pairings(), lambda _pair: _het_mismatch(options, _pair))),
    CASE WHEN len(_het_terms(options)) = 0
        THEN 'the model has no terms: give x, or keep the intercept' END,
    _het_too_wide('the model', len(options['x']) + 1, 'use fewer regressors'),
    'two terms are named ' || _het_string(_het_repeated(_het_terms(options)))
        || CASE WHEN _het_repeated(_het_terms(options)) IS NOT NULL THEN '; rename one with AS' END,
    'the response ''' || _het_repeated(options['x'] || options['y'])
        || ''' is also among the regressors; take it out of x',
    'two terms of the variance equation are named ''' || _het_repeated(options['equation']) || '''',
    _het_too_wide('z', greatest(len(options['z']), len(options['fit.z'])) + 1, 'use fewer columns'),
    'by has ''' || _het_repeated(options['by']) || ''' twice',
    CASE WHEN list_contains(flatten([
        options['y'], options['x'], options['by'], options['weights'], options['cluster'],
        options['time'], options['omega'], options['fit.time'], options['fit.unit'],
        options['fit.period'], options['absorb']]), het_fitted())
        THEN 'het_fitted() can only be used in z, order_by and split_by' END,
    CASE WHEN options['fit.variance'] || options['fit.method'] = ['mean', 'ml']
        AND lower(options['cov'][1]) = 'known'
        THEN 'cov := ''known'' has no meaning with variance := ''mean'' and method := ''ml'', '
            || 'whose estimate is not linear in y; use method := ''iterated''' END);
