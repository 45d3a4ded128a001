-- From a call to its query, and so to its result.
--
-- A verb is the last link. It can read the stages of all the others, and ends in one named `result`,
-- with no comma. Each option is a slot that holds its value as a literal.

-- The names of a call's links between its source and its verb.
CREATE OR REPLACE MACRO _het_chain(options) AS
    _het_terms_links(options)
    || _het_arrangement_links(options)
    || _het_estimator_links(options)
    || _het_covariance_links(options)
    || CASE WHEN options['family'] IS NULL THEN [] ELSE ['pooling'] END;

-- The stages of those `links`, after those of the source, which reads the columns that their rules name.
CREATE OR REPLACE MACRO _het_plan(source, options, links) AS
    list_transform([_het_linked([_het_link(rules := _het_shared_rules())] || links)], lambda _rest:
        list_transform(
            list_transform(
                [_het_unless(
                    _het_inputs(options, _rest['rules']), _het_broken_rule(options, _rest['rules']))],
                lambda _columns: _het_source_link(source, options, _columns)),
            lambda _first: _het_unless(
                _het_fill(
                    _het_paste(
                        _first['stages'] || _rest['stages'],
                            map_concat(_first['parts'], _rest['parts'])),
                    map_concat(_het_option_slots(options), _first['slots'], _rest['slots'])),
                coalesce(_first['complaint'], _rest['complaint'])))[1])[1];

-- Run a verb. `columns` are those of its table, and NULL if it has the text of its own `ending`.
-- A table that counts groups has the keys of their family.
CREATE OR REPLACE MACRO _het_run(source, options, columns, verb, ending := '') AS TABLE
    -- This column's name is the call as it was written. Its FROM lets a complaint of ours come first.
    WITH _het_written AS (
        SELECT [options] FROM query(CASE WHEN options IS NOT NULL THEN 'SELECT 1' END) LIMIT 0)
    FROM query(list_transform(
        list_transform([options], lambda _given: _het_with_dummies(_given)),
        lambda _whole: format(
            $$FROM query(list_transform([{}::MAP(VARCHAR, VARCHAR[])], lambda _call:
                _het_plan({}, _call, [{}, {}::{}]))[1] || {})$$,
            _het_string(_whole),
            _het_string(source),
            _het_link_calls(_het_chain(_whole)),
            _het_string(verb),
            typeof(_het_link()),
            _het_string(CASE WHEN columns IS NULL THEN ending
                ELSE _het_table_text(
                    _whole[CASE WHEN columns LIKE '%n_groups%' THEN 'family' ELSE 'by' END],
                    string_split(columns, ' ')) END)))[1]);
