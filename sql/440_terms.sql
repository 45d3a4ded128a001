-- The terms link: which columns the model has, and their names.
--
-- An arrangement pastes in the part `terms` after `arranged_rows`, which have their final groups, and
-- can then read <<term rows>>, with the dummies. Likewise it pastes in `named` after its `regressions`,
-- and <<named regressions>> is then the name of those with their terms. The slots are:
--     k                       the number of columns x1 .. xk
--     z, fit_z                the aliases of the columns that those options stand for
--     names, all_names        the terms of a group, with NULL for a column that is none; of all groups
--     z_names, fit_z_names    a group's for those options, without a constant; also all_fit_z_names
--     owners                  for each column, the name of the column or category that it is from
--     categories              as _het_listing describes them
-- Those of names are expressions over a fit. The part `new terms` leads from `new_known` to `new_terms`.

-- For each column, the name in the call that it is from.
CREATE OR REPLACE MACRO _het_owners(names) AS
    list_transform(names, lambda _ignored, _last: list_transform(
        [list_filter(names[:_last], lambda _given: _given <> _het_further_dummy())[-1]],
        lambda _owner: coalesce(_het_category_parts(_owner)[1], _owner))[1]);

-- The names of the model's terms, as the call has them.
CREATE OR REPLACE MACRO _het_terms(options) AS
    CASE WHEN options['intercept'] = ['true'] THEN ['Intercept'] ELSE [] END || options['x'];

-- The text of the names of an option's columns, over a row of _het_listing.
CREATE OR REPLACE MACRO _het_names_text(names, alias, suffix) AS
    'flatten([' || _het_join(list_transform(names, lambda _name, _nth: CASE
        WHEN _het_is_category(_name) THEN concat(alias, _nth, '_level_', suffix)
        WHEN _name <> _het_further_dummy() THEN '[' || _het_string(_name) || ']'
    END), ', ') || ']::VARCHAR[][])';

-- The regressions with the names of their terms. A group that has none is shown with them all.
CREATE OR REPLACE MACRO _het_named(regressions, listing, terms, z, fit_z, constant) AS TABLE
    FROM query(_het_fill($$
        WITH named_listing AS (
            SELECT
                g AS listed, categories, {own} AS own_terms, {every} AS all_terms,
                list_count(own_terms) AS n_terms,
                CASE
                    WHEN n_terms > 0 THEN own_terms
                    WHEN list_count(all_terms) > 0 THEN all_terms
                    ELSE list_resize([categories[1].name], len(all_terms))
                END AS terms,
                {z} AS z_terms, {fit_z} AS fit_z_terms, {every_fit_z} AS all_fit_z_terms
            FROM {listing}),
        named_joined AS (FROM {regressions} JOIN named_listing ON g IS NOT DISTINCT FROM listed)
        SELECT * EXCLUDE (listed, own_terms, n_terms) FROM _het_of_terms('named_joined')
        $$,
        MAP {
            'regressions': regressions,
            'listing': listing,
            'own': _het_names_text(terms, 'x', 'terms'),
            'every': _het_names_text(terms, 'x', 'all'),
            'every_fit_z': CASE WHEN len(fit_z) > 0 THEN _het_names_text(fit_z, 'fit_z', 'all')
                ELSE format('all_terms[{}:]', 1 + constant) END,
            'z': CASE WHEN len(z) > 0 THEN _het_names_text(z, 'z', 'terms')
                ELSE format('terms[{}:]', 1 + constant) END,
            'fit_z': CASE WHEN len(fit_z) > 0 THEN _het_names_text(fit_z, 'fit_z', 'terms')
                ELSE format('terms[{}:]', 1 + constant) END
        }));

-- The text that gives each dummy a grain.
CREATE OR REPLACE MACRO _het_dummy_grains(options) AS
    _het_join(flatten(list_transform(['x', 'z', 'fit.z'], lambda _option: list_transform(
        options[_option], lambda _name, _nth:
            CASE WHEN _het_is_category(_name) OR _name = _het_further_dummy() THEN concat(
                '0 AS ', replace(_option, '.', '_'),
                _nth + (_option = 'x' AND options['intercept'] = ['true'])::INTEGER, ', ') END))), '');

-- The first complaint about the `terms`, or about a stand-in where it cannot be.
CREATE OR REPLACE MACRO _het_terms_complaint(options, terms) AS
    list_transform(
        [list_transform(
            list_filter(terms, lambda _term: _term <> _het_further_dummy()),
            lambda _term: coalesce(_het_category_parts(_term)[1], _term))],
        lambda _named: coalesce(
            CASE WHEN len(terms) = 0 THEN 'the model has no terms: give x, or keep the intercept' END,
            _het_too_wide('the model', len(options['x']) + 1, 'use fewer regressors or levels'),
            _het_too_wide(
                'z', greatest(len(options['z']), len(options['fit.z'])) + 1, 'use fewer columns'),
            list_transform([_het_repeated(_named || options['y'])], lambda _twice: CASE
                WHEN _twice = options['y'][1] AND len(list_filter(_named, lambda _name:
                    lower(_name) = lower(_twice))) = 1
                    THEN CASE WHEN _twice NOT ILIKE 'intercept' OR len(terms) = len(options['x'])
                    THEN 'the response ''' || _twice
                        || ''' is also among the regressors; take it out of x' END
                ELSE 'two terms are named ''' || _twice || '''; rename one with AS'
            END)[1],
            list_any_value(list_transform(map_entries(options), lambda _entry: CASE
                WHEN list_contains(_entry['value'], het_fitted())
                    AND _entry['key'] NOT IN ('z', 'fit.z', 'order_by', 'split_by')
                    THEN 'het_fitted() can only be used in z, order_by and split_by'
                WHEN contains(_entry['value']::VARCHAR, '__het_contrast ')
                    AND _entry['key'] NOT IN ('x', 'z', 'fit.z')
                    THEN 'het_category() can only be used in x and z; give the name of the column'
            END))))[1];

CREATE OR REPLACE MACRO _het_plain_terms(terms, z, fit_z) AS _het_link(
    slots := MAP {
        'names': terms,
        'all_names': terms,
        'z_names': z,
        'fit_z_names': fit_z,
        'all_fit_z_names': fit_z,
        'categories': '[]::STRUCT(
            option VARCHAR, name VARCHAR, contrast INTEGER, levels VARCHAR[], seen BOOLEAN[])[]'
    },
    parts := MAP {
        'terms': '',
        'term rows': 'arranged_rows',
        'named regressions': '''regressions''',
        'named': '',
        'new terms': 'new_terms AS NOT MATERIALIZED (FROM new_known),'
    });

-- With no `by` there is one group even if there are no rows.
CREATE OR REPLACE MACRO _het_categorical_terms() AS _het_link(
    slots := MAP {
        'names': 'terms',
        'all_names': 'all_terms',
        'z_names': 'z_terms',
        'fit_z_names': 'fit_z_terms',
        'all_fit_z_names': 'all_fit_z_terms',
        'categories': 'categories'
    },
    parts := MAP {
        'terms': $$
            listed_rows AS NOT MATERIALIZED (
                FROM arranged_rows
                UNION ALL BY NAME SELECT 0 AS g  -- unless grouped
            ),
            listing AS MATERIALIZED (FROM _het_listing('listed_rows', {inputs})),
        $$,
        'term rows': '_het_dummies(''arranged_rows'', ''listing'', {inputs}, false)',
        'named regressions': '''named_regressions''',
        'named': $$
            named_regressions AS (FROM _het_named(
                'regressions', 'listing', {given_terms}, {given_z}, {given_fit_z}, {constant})),
        $$,
        'new terms': $$
            new_terms AS NOT MATERIALIZED (FROM _het_dummies(
                'new_known', 'listing', _het_inputs_of({inputs}, {new_options}), true)),
        $$
    });

-- With no names, z stands for the regressors.
CREATE OR REPLACE MACRO _het_terms_links(options) AS
    list_transform(
        list_transform([_het_terms(options)], lambda _terms: struct_pack(
            terms := _terms,
            grains := _het_dummy_grains(options),
            texts := list_transform(
                [_terms, options['z'], options['fit.z'],
                    coalesce(nullif(options['z'], []), options['x']),
                    coalesce(nullif(options['fit.z'], []), options['x'])],
                lambda _names: _het_strings(_names)),
            aliases := list_transform(['z', 'fit.z'], lambda _option: _het_variance_columns(
                options[_option], replace(_option, '.', '_'), len(_terms), len(options['x']))))),
        lambda _model: [
            _het_link(
                slots := MAP {
                    'k': _het_count(len(_model['terms'])),
                    'z': _model['aliases'][1],
                    'fit_z': _model['aliases'][2],
                    'given_terms': _model['texts'][1],
                    'given_z': _model['texts'][2],
                    'given_fit_z': _model['texts'][3],
                    'owners': '_het_owners(' || _model['texts'][1] || ')',
                    'categorical': _het_flag(_model['grains'] <> ''),
                    'dummy_grains': _model['grains']
                },
                complaint := _het_terms_complaint(options, _model['terms'])),
            CASE WHEN _model['grains'] <> '' THEN _het_categorical_terms()
                ELSE _het_plain_terms(_model['texts'][1], _model['texts'][4],
                    _model['texts'][5]) END])[1];
