-- Windows of time. The time is the last key, and each row is repeated for the windows that it is in.

CREATE OR REPLACE MACRO het_window(
    "time", period := NULL, "rows" := NULL, every := NULL, min_rows := NULL
) AS MAP {
    'window.time': _het_names("time"),
    'window.period': _het_names(period),
    'window.rows': _het_names("rows"),
    'window.every': _het_names(every),
    'window.min_rows': _het_names(min_rows)
};
COMMENT ON MACRO het_window IS
    'A value for the option window: a fit for each rolling or expanding window of time.';

-- The options of a call, with its window.
CREATE OR REPLACE MACRO _het_windowed(options, span) AS
    list_transform([options], lambda _plain: CASE WHEN span IS NULL THEN _plain ELSE list_transform(
        [TRY_CAST(span AS MAP(VARCHAR, VARCHAR[]))], lambda _span: _het_unless(
            map_concat(_plain, _span, MAP {'by': _plain['by'] || _span['window.time']}),
            CASE
                WHEN NOT _het_given(_span, 'window.time')
                    THEN 'window must be het_window(time, ...)'
                WHEN len(_span['window.period'] || _span['window.rows']) > 1
                    THEN 'a window has a period or a number of rows, and not both'
                WHEN len(_plain['absorb']) > 0 OR len(_plain['frequency']) > 0
                    THEN 'a window takes no absorb or frequency in SQL'
            END))[1] END)[1];

-- The slots of the link.
CREATE OR REPLACE MACRO _het_window_slots(options) AS
    list_transform([len(options['by'])], lambda _n: map_concat(map(
        ['period', 'every', 'last_rows', 'min_rows'],
        list_transform(
            [options['window.period'][1], options['window.every'][1],
                coalesce(options['window.rows'][1], '1000000000000000'),
                coalesce(options['window.min_rows'][1], '0')],
            lambda _length: _het_span(_length))), MAP {
        'periodic': _het_count(_het_given(options, 'window.period')),
        'gridded': _het_count(_het_given(options, 'window.every')),
        'calendar': _het_count(_het_interval(options['window.every'][1]) IS NOT NULL),
        'numeric_grid': _het_count(TRY_CAST(options['window.every'][1] AS DOUBLE) IS NOT NULL),
        'counts_rows': _het_count(_het_given(options, 'window.rows')),
        'moment': CASE _n WHEN 1 THEN 'g' ELSE 'g.key' || _n END,
        'others': _het_repeat('key# := g.key#, ', _n - 1),
        'ended': CASE _n WHEN 1 THEN 'stop' ELSE 'struct_pack('
            || _het_repeat('key# := parent.key#, ', _n - 1) || 'key' || _n || ' := stop)' END
    }))[1];

-- The fits, without those of windows that have too few rows or a repeated time.
CREATE OR REPLACE MACRO _het_full_windows(fits, ambiguous, min_rows) AS TABLE
    SELECT * EXCLUDE (fault) REPLACE (
        _het_worst(status, fault) AS status,
        estimated AND fault IS NULL AS estimated,
        sound AND fault IS NULL AS sound)
    FROM (
        SELECT own.*, CASE
            WHEN n < min_rows THEN 'too_few_rows'
            WHEN tied THEN 'duplicate_time'
        END AS fault
        FROM query_table(fits) AS own
        LEFT JOIN (SELECT g, true AS tied FROM query_table(ambiguous)) AS found
            ON own.g IS NOT DISTINCT FROM found.g);

-- A window has the rows up to its `stop` whose
-- `measure`, their time or their rank, is above its `start`; and one unused row, in case it has no
-- other. Calendar months can make a later window start earlier, so rows are matched loosely first.
CREATE OR REPLACE MACRO _het_windowed_link(options) AS _het_link(
    $$
    timed_rows AS MATERIALIZED (
        SELECT
            *,
            dense_rank() OVER (ORDER BY parent ASC) AS line,
            count(witness) OVER (in_time ROWS UNBOUNDED PRECEDING) AS standing,
            -- All rows of a time are marked, as a window may start at any one of them.
            count(witness) OVER (PARTITION BY parent, t) > 1 AS tied
        FROM (SELECT *, struct_pack({others} base := 0) AS parent, {moment} AS t FROM given_rows)
        WHERE _het_is_finite_time(t)
        WINDOW in_time AS (PARTITION BY parent ORDER BY t ASC)),
    _het_instants AS MATERIALIZED (
        SELECT line, t, any_value(parent) AS parent, max(standing) AS standing
        FROM timed_rows GROUP BY line, t),
    _het_extents AS (
        SELECT line, any_value(parent) AS parent, min(t) AS earliest, max(t) AS latest
        FROM _het_instants GROUP BY line),
    _het_points AS (  -- if gridded
        SELECT *, unnest(_het_calendar_grid(  -- if calendar
            earliest + INTERVAL 0 DAY, latest + INTERVAL 0 DAY, {every})) AS point  -- if calendar
        SELECT *, unnest(generate_series(  -- if numeric_grid
            floor(earliest // {every})::BIGINT - 1,  -- if numeric_grid
            floor(latest // {every})::BIGINT + 2)) * {every} AS point  -- if numeric_grid
        FROM _het_extents WHERE _het_unless(true, CASE WHEN  -- if gridded
            (_het_microseconds(latest) - _het_microseconds(earliest)) / 1e6 / epoch({every})  -- if calendar
            (latest::DOUBLE - earliest::DOUBLE) / {every}  -- if numeric_grid
            > 1e8 / {k} THEN 'too many windows; space them further apart with every' END)),  -- if gridded
    _het_stops AS (
        SELECT line, parent, t AS stop FROM _het_instants  -- unless gridded
        SELECT line, parent, _het_unless(cast_to_type(point, earliest),  -- if gridded
            CASE WHEN cast_to_type(point, earliest) <> point  -- if gridded
                THEN 'the type of the time cannot hold the points of every' END) AS stop  -- if gridded
        FROM _het_points QUALIFY point >= earliest  -- if gridded
            AND coalesce(lag(point) OVER (PARTITION BY line ORDER BY point ASC) < latest, true)  -- if gridded
    ),
    _het_windows AS MATERIALIZED (
        SELECT
            *, {ended} AS key,
            row_number() OVER (ORDER BY line ASC, stop ASC) AS number,
            min(start) OVER (PARTITION BY line ORDER BY stop DESC) AS loose_start
        FROM (
            SELECT
                _het_stops.*,
                stop - {period} AS start  -- if periodic
                standing - {last_rows} AS start  -- unless periodic
            FROM _het_stops ASOF JOIN _het_instants ON _het_stops.line = _het_instants.line
                AND stop >= t)),
    reaching_rows AS MATERIALIZED (
        SELECT own.*, opening.number AS first_window, closing.number AS last_window
        FROM (
            SELECT *, t AS measure  -- if periodic
            SELECT *, standing AS measure  -- unless periodic
            FROM timed_rows WHERE witness IS NOT NULL) AS own
        ASOF JOIN _het_windows AS opening ON own.line = opening.line AND own.t <= opening.stop
        ASOF JOIN (SELECT line, loose_start, max(number) AS number FROM _het_windows GROUP BY ALL)
            AS closing ON own.line = closing.line AND own.measure > closing.loose_start),
    repeated_rows AS NOT MATERIALIZED (
        SELECT * EXCLUDE (g, parent, line, t, standing, first_window, last_window),
            unnest(range(first_window, last_window + 1)) AS g
        FROM reaching_rows),
    numbered_windows AS (SELECT number AS g, key, start FROM _het_windows),
    arranged_rows AS NOT MATERIALIZED (
        SELECT * EXCLUDE (key, start, measure) REPLACE (key AS g)
        FROM _het_attach('repeated_rows', 'numbered_windows', 'key, start')
        WHERE measure > start
        UNION ALL BY NAME SELECT key AS g FROM _het_windows),
    ambiguous AS (SELECT DISTINCT g FROM arranged_rows WHERE tied AND {counts_rows} = 1),
    <<terms>>
    model_rows AS NOT MATERIALIZED (FROM <<term rows>>),
    regressions AS (FROM _het_least_squares('model_rows', {k}, {intercept}, NULL, '{k: x#,} y')),
    <<named>>
    every_fit AS (FROM _het_plain_fit(<<named regressions>>)),
    arranged_fit AS (FROM _het_full_windows('every_fit', 'ambiguous', {min_rows})),
    $$,
    rules := MAP {
        'window.time': 'text',
        'window.period': 'NULL or a length',
        'window.every': 'NULL or a length',
        'window.rows': 'NULL or a whole number, at least 1',
        'window.min_rows': 'NULL or a whole number, at least 1'
    },
    slots := _het_window_slots(options),
    complaint := _het_no_length(options, ['window.period', 'window.every']));
