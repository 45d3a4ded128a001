-- A call's query is a chain of links: source, terms, arrangement, estimator, covariance and verb.
--
-- Each reads the stages of the links before it. The first file of each layer says which those are,
-- and which it must give; the last file chooses the link. 800_chain.sql joins them.

-- A link:
--     stages       a template of common table expressions, each followed by a comma
--     rules        what its options must be, as _het_complaint reads them
--     slots        values for its own template, and those that it owes to later ones
--     parts        templates that other links paste in as <<name>>
--     complaint    why it cannot serve this call, or NULL
-- A later link's slot or part replaces an earlier one of the same name.
CREATE OR REPLACE MACRO _het_link(
    stages := '', rules := NULL, slots := NULL, parts := NULL, complaint := NULL
) AS struct_pack(
    stages := stages::VARCHAR,
    rules := rules::MAP(VARCHAR, VARCHAR),
    slots := slots::MAP(VARCHAR, VARCHAR),
    parts := parts::MAP(VARCHAR, VARCHAR),
    complaint := complaint::VARCHAR);

-- The text that calls the links with these names. Each is a macro _het_<name>_link(options). Only the
-- links that a call chooses are then bound, so that a new one slows no other call's planning.
CREATE OR REPLACE MACRO _het_link_calls(names) AS
    '_het_' || array_to_string(names, '_link(_call), _het_') || '_link(_call)';

-- Several links as one.
CREATE OR REPLACE MACRO _het_linked(links) AS
    list_reduce(links, lambda _earlier, _later: _het_link(
        concat(_earlier['stages'], _later['stages']),
        map_concat(_earlier['rules'], _later['rules']),
        map_concat(_earlier['slots'], _later['slots']),
        map_concat(_earlier['parts'], _later['parts']),
        coalesce(_earlier['complaint'], _later['complaint'])));

-- A template with parts pasted in.
CREATE OR REPLACE MACRO _het_paste(template, parts) AS
    _het_join(
        list_transform(regexp_split_to_array(template, '<<|>>'), lambda _section, _turn: CASE
            WHEN _turn % 2 = 1 THEN _section
            ELSE coalesce(parts[_section], error('het: no part named ' || _section))
        END),
        '');
