-- The choice of arrangement.

-- The options of a verb that takes `absorb` and a window.
CREATE OR REPLACE MACRO _het_arranged(options, absorb, span) AS
    _het_windowed(_het_absorbing(options, absorb), span);

CREATE OR REPLACE MACRO _het_arrangement_links(options) AS [
    _het_link(parts := MAP {'tested rows': 'tested_rows AS NOT MATERIALIZED (FROM scored),'}),
    CASE
        WHEN len(options['absorb']) > 0 THEN _het_absorbed_link(options)
        WHEN len(options['window.time']) > 0 THEN _het_windowed_link(options)
        ELSE _het_plain_link(options)
    END,
    _het_start_link(options)];
