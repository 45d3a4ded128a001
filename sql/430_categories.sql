-- Categorical regressors.
--
-- A category has a column for each dummy that it could need. As in Polars, a group's base is the
-- first level that it has, and a level that it lacks is no term of it. Such columns are 0.

CREATE OR REPLACE MACRO het_category(name, levels) AS
    list_transform([_het_names(levels)], lambda _levels: _het_unless(
        '__het_contrast ' || ([name::VARCHAR] || CASE
            WHEN typeof(levels) LIKE '%]' THEN [len(_levels)::VARCHAR] || _levels
            ELSE [TRY_CAST(_levels[1] AS BIGINT)::VARCHAR]
        END)::VARCHAR,
        'het_category takes ' || CASE
            WHEN typeof(name) <> 'VARCHAR' OR name IS NULL THEN 'the name of a column first'
            WHEN typeof(levels) NOT LIKE '%]' THEN CASE WHEN (
                regexp_full_match(_levels[1], '[1-9]\d{0,3}')
                    AND typeof(levels) <> 'VARCHAR') IS NOT true
                THEN 'a list of levels with the base first, or the most levels that there can be; got '
                    || _het_string(_levels[1]) END
            WHEN len(_levels) = 0 OR len(list_distinct(_levels)) < len(_levels)
                THEN 'levels that are distinct and not NULL; got ' || coalesce(levels::VARCHAR, 'NULL')
        END))[1];
COMMENT ON MACRO het_category IS
    'A categorical in x or z: its levels with the base first, or the most levels that there can be.';

-- Whether a category has a dummy for its base too, and the number of its columns.
CREATE OR REPLACE MACRO _het_has_all_levels(category) AS category LIKE '__het_category %';

CREATE OR REPLACE MACRO _het_category_width(category) AS
    greatest(_het_category_parts(category)[2]::INTEGER - 1 + _het_has_all_levels(category)::INTEGER, 1);

-- The options with an entry for each column in x and z. In a model with no constant, the first
-- category takes its place.
CREATE OR REPLACE MACRO _het_with_dummies(options) AS
    map_from_entries(list_transform(map_entries(options), lambda _entry: (_entry['key'], CASE
        WHEN _entry['key'] NOT IN ('x', 'z', 'fit.z') THEN _entry['value']
        ELSE flatten(list_transform(
            list_transform(_entry['value'], lambda _name: CASE
                WHEN _entry['key'] = 'x' AND options['intercept'] = ['false']
                    AND NOT _het_given(options, 'absorb')
                    AND _name = list_filter(_entry['value'], lambda _any: _het_is_category(_any))[1]
                    THEN '__het_category ' || _name[16:]
                ELSE _name
            END),
            lambda _term: list_resize([_term], _het_category_width(_term), _het_further_dummy())))
    END)));

-- The text once for each category among the inputs. {0} is the alias of its level, {1} its
-- description, {2} the most levels, {3} those that were listed, {4} its name, {5} 1 unless it has all
-- levels, {6} its number of columns, and {7} its option.
CREATE OR REPLACE MACRO _het_each_category(inputs, text) AS
    _het_join(
        list_transform(inputs, lambda _in: CASE WHEN _het_is_category(_in['given']) THEN format(
            text, _in['alias'], _in['what'], _het_category_parts(_in['given'])[2],
            _het_strings(_het_category_parts(_in['given'])[3:]), _het_string(_in['name']),
            (NOT _het_has_all_levels(_in['given']))::INTEGER, _het_category_width(_in['given']),
            _het_string(_in['option']))
        END),
        '');

-- A category's levels in order: the `listed` ones in the type of those `found`, or these sorted.
CREATE OR REPLACE MACRO _het_levels(found, listed, most, what) AS
    list_transform(
        [list_transform(listed, lambda _text: CASE
            WHEN typeof(found[1]) = 'BOOLEAN' OR NOT _het_is_numeric(typeof(found[1]))
                OR TRY(cast_to_type([_text], found)[1])::VARCHAR::DOUBLE = TRY_CAST(_text AS DOUBLE)
            THEN TRY(cast_to_type([_text], found)[1]) END)],
        lambda _typed: _het_unless(
            CASE WHEN len(listed) > 0 THEN _typed ELSE list_sort(found, 'ASC', 'NULLS LAST') END,
            what || CASE
                WHEN len(found) <= most AND len(list_filter(found, lambda _one:
                    len(list_filter(found, lambda _same: _same = _one)) > 1)) > 0
                    THEN ' has a collation that joins different spellings, which needs DuckDB 2; or '
                        || 'give each level one spelling, as with lower()'
                WHEN len(listed) = 0 THEN CASE WHEN len(found) > most THEN format(
                    ' has {} levels, and het_category allows {}', len(found), most) END
                WHEN list_count(_typed) < len(listed) THEN format(
                    ' is {}, which cannot hold the listed level {}', typeof(found[1]),
                    _het_string(listed[list_position(_typed, NULL)]))
                WHEN len(list_distinct(_typed)) < len(listed) THEN ' has a level listed twice'
                ELSE ' has the value ''' || list_sort(list_filter(found, lambda _value:
                    NOT list_contains(_typed, _value)), 'ASC', 'NULLS LAST')[1]::VARCHAR
                    || ''', which het_category does not list'
            END))[1];

-- A level as Python prints it.
CREATE OR REPLACE MACRO _het_level_name(level) AS
    CASE
        WHEN typeof(level) = 'BOOLEAN' THEN replace(replace(level::VARCHAR, 't', 'T'), 'f', 'F')
        WHEN typeof(level) = 'FLOAT' THEN TRY_CAST(level AS DOUBLE)::VARCHAR
        WHEN typeof(level) LIKE 'TIME%' THEN regexp_replace(
            regexp_replace(
                CASE WHEN _het_is_zoned(typeof(level))
                    THEN make_timestamp(_het_microseconds(level))::VARCHAR
                    ELSE level::VARCHAR END,
                '\.\d+$', '\000000'),
            '(\.\d{6})0*$', '\1') || CASE WHEN _het_is_zoned(typeof(level)) THEN '+00:00' ELSE '' END
        ELSE level::VARCHAR
    END;

-- The names of a category's dummies, with NULL for a level that is NULL.
CREATE OR REPLACE MACRO _het_dummy_names(name, levels, contrast, width) AS
    list_resize(
        list_transform(levels[1 + contrast:], lambda _level:
            name || ['[', '[T.'][1 + contrast] || _het_level_name(_level) || ']'),
        width);

-- For each group of the rows, and each category such as x2_level:
--     x2_level_seen     the levels, with NULL for those that none of the group's used rows has
--     x2_level_base     the place of its base, or 0 if there is none
--     x2_level_terms    the names of its dummies, with NULL for those that are no term of the group
--     x2_level_all      the same for all groups
-- `categories` describes them all, as a stored fit does.
CREATE OR REPLACE MACRO _het_listing(rows_in, inputs) AS TABLE
    FROM query(_het_fill($$
        WITH listing_found AS MATERIALIZED (SELECT g, {found} FROM {rows} GROUP BY g),
        listing_levels AS (SELECT {levels} FROM (SELECT {everywhere} FROM listing_found))
        SELECT *, {terms} [{described}] AS categories
        FROM (SELECT *, {bases} FROM (SELECT *, {seen} FROM listing_found, listing_levels))
        $$,
        map_concat(MAP {'rows': rows_in}, map_from_entries(list_transform(
            [
                ['found', 'coalesce(list(DISTINCT {0}) FILTER (w IS NOT NULL), []) AS {0}_found, '],
                ['everywhere', 'list_distinct(flatten(list({0}_found))) AS {0}_found, '],
                ['levels', '_het_levels({0}_found, {3}, {2}, {1}) AS {0}_levels, '],
                ['seen', 'list_transform({0}_levels, lambda level:
                    CASE WHEN list_contains({0}_found, level) THEN level END) AS {0}_seen, '],
                ['bases', '{5} * coalesce(list_position(
                    list_transform({0}_seen, lambda level: level IS NULL), false), 0) AS {0}_base, '],
                ['terms', '_het_dummy_names({4}, {0}_levels, {5}, {6}) AS {0}_all,
                    list_transform({0}_all, lambda name, j: CASE WHEN {0}_seen[j + {5}] IS NOT NULL
                        AND j + {5} > {0}_base THEN name END) AS {0}_terms, '],
                ['described', 'struct_pack(
                    option := {7}, name := {4}, contrast := {5},
                    levels := list_transform({0}_levels, lambda level: _het_level_text(level)),
                    seen := list_transform({0}_seen, lambda level: level IS NOT NULL)), ']
            ],
            lambda _part: (_part[1], _het_each_category(inputs, _part[2])))))));

-- The aliases of a category's dummies.
CREATE OR REPLACE MACRO _het_dummy_aliases(input) AS
    CASE WHEN _het_is_category(input['given']) THEN list_transform(
        range(_het_category_width(input['given'])),
        lambda _offset: regexp_extract(input['alias'], '^\D+')
            || regexp_extract(input['alias'], '\d+')::INTEGER + _offset) END;

-- The rows with their dummies, which are NULL for a level that the group does not have.
CREATE OR REPLACE MACRO _het_dummies(rows_in, listing, inputs, fresh) AS TABLE
    FROM query(_het_fill($$
        SELECT * EXCLUDE ({attached} {code_names}), {dummies}
        FROM (SELECT *, {codes} FROM _het_attach('{rows}', '{listing}', '{attached}'))
        $$,
        MAP {
            'rows': rows_in,
            'listing': listing,
            'attached': _het_each_category(inputs, '{0}_seen, {0}_base, '),
            'code_names': _het_each_category(inputs, '{0}_code, '),
            'codes': _het_each_category(inputs, CASE
                WHEN fresh THEN 'CASE WHEN _het_same_key({0}, {0}_seen[1], {1}) IS NOT NULL
                    THEN list_position({0}_seen, _het_same_key({0}, {0}_seen[1], {1})) END'
                ELSE 'coalesce(
                    CASE WHEN {0} IS NOT NULL THEN list_position({0}_seen, {0}) END,
                    CASE WHEN w IS NOT NULL THEN error(''het: '' || {1} || '' gave another level '
                    || 'on a later pass. Collect the source in a table, with one spelling for each '
                    || 'level'') END)'
            END || ' AS {0}_code, '),
            'dummies': _het_join(flatten(list_transform(inputs, lambda _in: list_transform(
                _het_dummy_aliases(_in), lambda _alias, _nth: format(
                    '({0}_code = {2} AND {0}_code > {0}_base)::DOUBLE AS {1}, 0e0 AS {1}_rest, ',
                    _in['alias'], _alias, _nth + (NOT _het_has_all_levels(_in['given']))::INTEGER)))), '')
        }));
