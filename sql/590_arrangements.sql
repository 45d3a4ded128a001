-- The choice of arrangement.

-- The options of a verb that takes `absorb` and a window.
CREATE OR REPLACE MACRO _het_arranged(options, absorb, span) AS
    _het_windowed(_het_absorbing(options, absorb), span);

CREATE OR REPLACE MACRO _het_arrangement_links(options) AS [
    'arrangement',
    CASE
        WHEN len(options['absorb']) > 0 THEN 'absorbed'
        WHEN len(options['window.time']) > 0 THEN 'windowed'
        ELSE 'plain'
    END,
    'start'];
