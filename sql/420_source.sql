-- The source link.
--
-- It gives `given_rows`, as _het_rows describes them; `model`, a row of NULLs in the source's types;
-- and `grains`, the resolution of each alias. A verb that sets the slot `ordered` gets the rows
-- stored with their position, and with `whole` also the source's own row. The part `other sources`
-- comes before any stage whose name could hide a user's table.

CREATE OR REPLACE MACRO _het_source_link(source, options, inputs) AS _het_link(
    $$
    WITH _het_source AS NOT MATERIALIZED (
        FROM query_table({source})  -- unless file
        FROM _het_open({source}, {inputs}, {whole} = 1)  -- if file
    ),
    <<other sources>>
    model AS NOT MATERIALIZED (FROM _het_types('_het_source')),
    grains AS NOT MATERIALIZED (
        SELECT *, least(y, 0) AS fitted, {constant: 0 AS x1,} {dummy_grains}
        FROM (SELECT {grains} FROM model WHERE true OR row({input_names} 0) IS NULL)),
    given_rows AS NOT MATERIALIZED (  -- unless ordered
    given_rows AS MATERIALIZED (  -- if ordered
        FROM _het_rows('_het_source', {inputs}, {intercept}, {ordered}, {whole}, false)),
    $$,
    slots := MAP {
        'source': _het_string(source),
        'file': _het_flag(_het_file_kind(source) <> ''),
        'inputs': _het_inputs_text(inputs),
        'input_names': _het_each_input(inputs, '{1}, '),
        'grains': _het_each_input(inputs, '_het_grain(typeof(model.{1})) AS {0}, '),
        'intercept': options['intercept'][1],
        'constant': _het_flag(options['intercept'] = ['true']),
        'min_rows': '0',
        'ordered': '0',
        'whole': '0'
    },
    parts := MAP {'other sources': ''},
    complaint := CASE
        WHEN source IS NULL THEN 'source is NULL, and must be the name of a table or a file'
        WHEN len(options['y']) = 0 THEN 'y must be the name of a column; got NULL'
        WHEN len(options['frequency']) > 0 AND len(options['weights']) > 0
            THEN 'give weights or frequency, and not both'
        ELSE 'by has ''' || _het_repeated(options['by']) || ''' twice'
    END);
