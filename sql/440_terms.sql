-- The terms link: which columns the model has, and their names.
--
-- An arrangement pastes in the part `terms` after `arranged_rows`, which have their final groups, and
-- can then read <<term rows>>, with the dummies. Likewise it pastes in `named` after its `regressions`,
-- and <<named regressions>> is then the name of those with their terms. The slots are:
--     k                       the number of columns x1 .. xk
--     z, fit_z                the aliases of the columns that those options stand for
--     names, all_names        the terms of a group, with NULL for a column that is none; of all groups
--     z_names, fit_z_names    a group's for those options, without a constant; also all_fit_z_names
--     categories              as _het_listing describes them
-- Those of names are expressions over a fit. The part `owners` has for each column the name of the
-- column or category that it is from, and `new terms` leads from `new_known` to `new_terms`.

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
            'two terms are named ''' || _het_repeated(_named) || '''; rename one with AS',
            'the response ''' || _het_repeated(_named[1 + len(terms) - len(options['x']):] || options['y'])
                || ''' is also among the regressors; take it out of x',
            CASE WHEN list_contains(
                flatten(map_values(map_concat(
                    options, '{z=[], fit.z=[], order_by=[], split_by=[]}'::MAP(VARCHAR, VARCHAR[])))),
                het_fitted())
                THEN 'het_fitted() can only be used in z, order_by and split_by' END))[1];

CREATE OR REPLACE MACRO _het_plain_terms_link(options) AS _het_link(
    slots := map_concat(map(
        ['names', 'all_names', 'z_names', 'fit_z_names', 'all_fit_z_names'],
        list_transform(['x', 'x', 'z', 'fit.z', 'fit.z'], lambda _option: _het_strings(CASE
            WHEN _option = 'x' THEN _het_terms(options)
            WHEN len(options[_option]) > 0 THEN options[_option]
            ELSE options['x']
        END))), MAP {
        'categorical': '0',
        'dummy_grains': '',
        'categories': '[]::STRUCT(
            option VARCHAR, name VARCHAR, contrast INTEGER, levels VARCHAR[], seen BOOLEAN[])[]'
    }),
    parts := MAP {
        'terms': '',
        'term rows': 'arranged_rows',
        'named regressions': '''regressions''',
        'named': '',
        'new terms': 'new_terms AS NOT MATERIALIZED (FROM new_known),'
    });

-- With no `by` there is one group even if there are no rows.
CREATE OR REPLACE MACRO _het_categorical_terms_link(options) AS _het_link(
    slots := MAP {
        'categorical': '1',
        'dummy_grains': _het_dummy_grains(options),
        'given_z': _het_strings(options['z']),
        'given_fit_z': _het_strings(options['fit.z']),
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
    },
    complaint := CASE
        WHEN contains(
            map_concat(options, '{x=[], z=[], fit.z=[]}'::MAP(VARCHAR, VARCHAR[]))::VARCHAR,
            '__het_contrast ')
        THEN 'het_category() can only be used in x and z; give the name of the column'
    END);

CREATE OR REPLACE MACRO _het_terms_link(options) AS
    list_transform([_het_terms(options)], lambda _terms: _het_link(
        slots := map_concat(
            map(['z', 'fit_z'], list_transform(['z', 'fit.z'], lambda _option: _het_variance_columns(
                options[_option], replace(_option, '.', '_'), len(_terms), len(options['x'])))),
            MAP {'k': _het_count(len(_terms)), 'given_terms': _het_strings(_terms)}),
        parts := MAP {'owners': '_het_owners({given_terms})'},
        complaint := _het_terms_complaint(options, _terms)))[1];

CREATE OR REPLACE MACRO _het_terms_links(options) AS
    ['terms', CASE WHEN regexp_matches(options::VARCHAR, '__het_(contrast|category) ')
        THEN 'categorical_terms' ELSE 'plain_terms' END];
