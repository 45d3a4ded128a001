-- Lengths of time, and the wall clock.

-- A step of time such as INTERVAL 1 DAY, '1d' or '1mo'. It is NULL for a number.
CREATE OR REPLACE MACRO _het_interval(step) AS
    CASE WHEN TRY_CAST(step AS DOUBLE) IS NULL THEN TRY_CAST(
        regexp_replace(
            regexp_replace(regexp_replace(step, '(\d)mo($|\d)', '\1mon\2'), '(\d)q', '\1quarter'),
            '([a-z])(\d)', '\1 \2', 'g')
        AS INTERVAL) END;

-- Whether a window's time is one. `isfinite` does not take every type of time.
CREATE OR REPLACE MACRO _het_is_finite_time(clock) AS
    CASE
        WHEN _het_is_numeric(typeof(clock)) THEN isfinite(TRY_CAST(clock AS DOUBLE))
        WHEN regexp_matches(typeof(clock), '^(DATE|TIMESTAMP)') THEN _het_microseconds(clock) IS NOT NULL
        ELSE error('het: the time of a window must be a number, a date or a timestamp, but is '
            || typeof(clock))
    END;

-- The whole months of an interval.
CREATE OR REPLACE MACRO _het_months(span) AS
    12 * year(span) + month(span);

-- A length of time as a literal: a whole number, another number, or an interval.
CREATE OR REPLACE MACRO _het_span(span) AS
    CASE
        WHEN regexp_full_match(span, '\d{1,18}') THEN span || '::BIGINT'
        WHEN TRY_CAST(span AS DOUBLE) IS NOT NULL THEN _het_double(TRY_CAST(span AS DOUBLE))
        ELSE _het_string(_het_interval(span)) || '::INTERVAL'
    END;

-- A time as an exact count, to be divided by _het_ticks_per_step: of months, of microseconds, or
-- of its own unit. A day is a step also when the clocks change. It is NULL for a fraction.
CREATE OR REPLACE MACRO _het_ticks(clock, span) AS
    CASE
        WHEN span IS NULL AND typeof(clock) = 'DATE' THEN _het_microseconds(clock) // 86400000000
        WHEN span IS NULL AND _het_is_temporal(typeof(clock)) THEN error(format(
            'het: step needs a unit, as in INTERVAL 1 HOUR, since time is {}', typeof(clock)))
        WHEN span IS NULL AND typeof(clock) LIKE 'ENUM(%' THEN error(
            'het: step has no meaning for a time that is an ENUM')
        WHEN span IS NULL
            THEN CASE WHEN typeof(clock) LIKE '%INT' THEN TRY_CAST(clock AS HUGEINT) END
        WHEN NOT _het_is_temporal(typeof(clock)) THEN error(format(
            'het: step is an interval, but time is {}; give a number', typeof(clock)))
        WHEN _het_months(span) > 0 AND NOT regexp_matches(typeof(clock), 'DATE|STAMP') THEN error(
            format('het: step is in months, but time is {} and has none', typeof(clock)))
        WHEN _het_months(span) > 0 THEN _het_months(TRY_CAST(clock AS TIMESTAMP))
        WHEN _het_is_zoned(typeof(clock)) AND span = to_days(day(span)::INTEGER) AND day(span) > 0
            THEN epoch_us(TRY_CAST(clock AS TIMESTAMP))
        ELSE _het_microseconds(clock)
    END;

CREATE OR REPLACE MACRO _het_ticks_per_step(step) AS coalesce(
    TRY_CAST(step AS DOUBLE),
    nullif(_het_months(_het_interval(step)), 0),
    epoch_us(_het_interval(step)));

-- The instants, of the type of `like`, at which the wall clock shows a time. One that it skips is
-- read as if it had not yet changed. One that it shows twice is both, or with `once` the first.
-- Only a cast from text gives TIMESTAMPTZ_NS the session's zone.
CREATE OR REPLACE MACRO _het_instants_of(shown, "like", once) AS
    list_transform([{
        'usual': cast_to_type(shown::VARCHAR, "like"),
        'unchanged': cast_to_type((shown - INTERVAL 1 DAY)::VARCHAR, "like") + INTERVAL 24 HOUR
    }], lambda _at: CASE
        WHEN _at.unchanged::TIMESTAMP <> shown THEN [_at.usual]
        WHEN once THEN [_at.unchanged]
        ELSE [_at.unchanged, _at.usual]
    END)[1];

-- The points of a grid on the wall clock around two times. It starts from 1970, and one of whole
-- weeks on a Monday. The clock may have been put back within three hours of either end.
CREATE OR REPLACE MACRO _het_calendar_grid(earliest, latest, every) AS
    list_distinct(flatten(list_transform(
        generate_series(
            time_bucket(
                every,
                least(earliest::TIMESTAMP, (earliest + INTERVAL 3 HOUR)::TIMESTAMP - INTERVAL 3 HOUR),
                CASE WHEN _het_months(every) = 0 AND epoch(every) % 604800 = 0
                    THEN TIMESTAMP '1970-01-05' ELSE TIMESTAMP '1970-01-01' END),
            greatest(latest::TIMESTAMP, (latest - INTERVAL 3 HOUR)::TIMESTAMP + INTERVAL 3 HOUR) + every,
            every),
        lambda _shown: _het_instants_of(_shown, earliest, epoch(every) >= 86400))));
