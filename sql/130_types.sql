-- The account of a source's column: its unit, its resolution, and its value as a DOUBLE.
--
-- A column's type is known when the query is planned, so each CASE on it leaves one branch.

CREATE OR REPLACE MACRO _het_is_numeric(type) AS
    regexp_full_match(
        type, 'U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DECIMAL.[0-9, ]*.|DOUBLE|FLOAT|BIGNUM|BOOLEAN|"NULL"');

CREATE OR REPLACE MACRO _het_is_temporal(type) AS
    regexp_full_match(type, 'DATE|INTERVAL|TIME(_NS)?|TIMESTAMP(_[MN]?S|TZ_NS| WITH TIME ZONE)?');

CREATE OR REPLACE MACRO _het_is_zoned(type) AS
    type IN ('TIMESTAMP WITH TIME ZONE', 'TIMESTAMPTZ_NS');

-- Values can stand for each other only if they have the same unit.
CREATE OR REPLACE MACRO _het_unit(type) AS
    CASE
        WHEN _het_is_numeric(type) THEN 'number'
        WHEN type = 'VARCHAR' OR type LIKE 'ENUM(%)' THEN 'text'
        WHEN _het_is_zoned(type) THEN 'instant'
        WHEN type = 'INTERVAL' THEN 'duration'
        WHEN type = 'BLOB' THEN 'binary'
        ELSE lower(regexp_replace(type, '^(TIME(STAMP)?)_[A-Z]+$', '\1'))
    END;

-- The relative resolution of a FLOAT; -1 for an exact type with more digits than a DOUBLE; else 0.
CREATE OR REPLACE MACRO _het_grain(type) AS
    CASE
        WHEN type = 'FLOAT' THEN pow(2, -23)
        WHEN regexp_matches(type, '^(U?(BIG|HUGE)INT|DECIMAL|TIME|INTERVAL)') THEN -1
        ELSE 0
    END;

-- A date, a time or a duration in whole microseconds. An infinite one is NULL.
CREATE OR REPLACE MACRO _het_microseconds(value) AS
    CASE typeof(value)
        WHEN 'INTERVAL' THEN epoch_us(TRY_CAST(value AS INTERVAL))
        WHEN 'TIMESTAMP WITH TIME ZONE' THEN epoch_us(TRY_CAST(value AS TIMESTAMPTZ))
        WHEN 'TIMESTAMPTZ_NS' THEN epoch_us(TRY_CAST(value AS TIMESTAMPTZ))
        WHEN 'TIME' THEN epoch_us(TRY_CAST(value AS TIME))
        WHEN 'TIME_NS' THEN epoch_us(TRY_CAST(value AS TIME))
        ELSE epoch_us(TRY_CAST(value AS TIMESTAMP))
    END;

-- A time as a whole number of ticks, of which _het_tick_rate make a day of a date, or a second.
CREATE OR REPLACE MACRO _het_time_ticks(value) AS
    CASE typeof(value)
        WHEN 'TIMESTAMP_NS' THEN epoch_ns(TRY_CAST(value AS TIMESTAMP_NS))
        WHEN 'TIME_NS' THEN epoch_ns(TRY_CAST(value AS TIME_NS))
        -- DuckDB 1 does not know this type. Its wall clock shows what rounding to microseconds lost.
        WHEN 'TIMESTAMPTZ_NS' THEN epoch_ns(TRY_CAST(value AS TIMESTAMP_NS))
            + 1000 * (epoch_us(TRY_CAST(value AS TIMESTAMPTZ)) - epoch_us(TRY_CAST(value AS TIMESTAMP)))
        ELSE _het_microseconds(value)
    END;

CREATE OR REPLACE MACRO _het_tick_rate(type) AS
    CASE WHEN type = 'DATE' THEN 86400000000 WHEN type LIKE '%NS' THEN 1000000000 ELSE 1000000 END;

-- What to do about text that should be numbers. Each cure keeps every value, or raises.
CREATE OR REPLACE MACRO _het_parsing_advice() AS
    'Make it a number in a CTE with a plain cast, which drops no value as TRY_CAST would: first '
    || 'remove a thousands separator, a currency or a unit with replace(), turn a decimal comma or '
    || 'a Unicode minus into ''.'' or ''-'', and a missing marker into NULL with nullif(). If it '
    || 'is categorical, give het_category(name, levels), which makes a dummy for each level';

-- A value as a DOUBLE: dates as days, and other times as seconds. `ticks` are its _het_time_ticks.
CREATE OR REPLACE MACRO _het_number(value, ticks, what) AS
    CASE
        WHEN _het_is_numeric(typeof(value)) THEN TRY_CAST(value AS DOUBLE)
        WHEN value IS NULL THEN NULL
        WHEN _het_is_temporal(typeof(value))
            THEN coalesce(ticks::DOUBLE / _het_tick_rate(typeof(value)), 'infinity'::DOUBLE)
        ELSE error(concat(
            'het: ', what, ' is ', typeof(value), ', and must be numeric; it has the value ''',
            value::VARCHAR, '''. ', _het_parsing_advice()))
    END;

-- What that `number` lacks of the value. A small number lacks nothing that matters.
CREATE OR REPLACE MACRO _het_remainder(value, ticks, number) AS
    CASE
        WHEN _het_grain(typeof(value)) >= 0 THEN 0e0
        ELSE coalesce(CASE
            WHEN typeof(value) LIKE '%INT' OR typeof(value) LIKE '%,0)' THEN CASE
                WHEN abs(number) > 9e15
                    THEN TRY_CAST(value AS HUGEINT) - TRY_CAST(number AS HUGEINT)
            END
            WHEN typeof(value) LIKE 'DECIMAL%' THEN CASE
                WHEN abs(number) > pow(10, 7 - TRY_CAST(split_part(typeof(value)[:-2], ',', 2) AS INT))
                    THEN (TRY_CAST(value AS DECIMAL(38, 18)) - TRY_CAST(floor(number) AS HUGEINT)
                        ::DECIMAL(38, 0))::DOUBLE - (number - floor(number))
            END
            ELSE ticks // _het_tick_rate(typeof(value)) - number
                + (ticks % _het_tick_rate(typeof(value)))::DOUBLE / _het_tick_rate(typeof(value))
        END, 0)
    END;

-- A value to sort by. Text is refused, as '10/1' would come before '9/1'.
CREATE OR REPLACE MACRO _het_ordering(value, what) AS
    CASE
        WHEN _het_is_numeric(typeof(value)) OR _het_is_temporal(typeof(value))
            OR typeof(value) LIKE 'ENUM(%' THEN value
        ELSE error(format(
            'het: {} is {}, and must be numeric, temporal or an ENUM. Parse or cast it',
            what, typeof(value)))
    END;

-- A value that is only compared with others.
CREATE OR REPLACE MACRO _het_label(value, what) AS value;

CREATE OR REPLACE MACRO _het_is_float(value) AS typeof(value) IN ('FLOAT', 'DOUBLE');

-- One row of NULLs, with the types of a relation's columns.
CREATE OR REPLACE MACRO _het_types(relation) AS TABLE
    SELECT _het_typed.* FROM (SELECT 1) LEFT JOIN (FROM query_table(relation) LIMIT 0) AS _het_typed
        ON true;

-- Whether a value is neither NULL nor NaN.
CREATE OR REPLACE MACRO _het_present(value) AS
    CASE
        WHEN _het_is_float(value) THEN NOT isnan(TRY_CAST(value AS DOUBLE))
        ELSE value IS NOT NULL
    END;

-- What takes a new row's value of the type `type` to the `unit` that the fit counted in.
CREATE OR REPLACE MACRO _het_conversion(type, unit, what) AS
    CASE
        WHEN type = '"NULL"' OR _het_unit(type) = unit THEN 1e0
        WHEN [_het_unit(type), unit] = ['date', 'timestamp'] THEN 86400e0
        WHEN [_het_unit(type), unit] = ['timestamp', 'date'] THEN 1 / 86400e0
        ELSE error(format(
            'het: {} is {} in the new rows, but its unit in the fit was {}; cast it{}', what, type, unit,
            CASE WHEN type = 'VARCHAR' THEN ', or if a marker such as n/a made it text, name that in read_csv''s nullstr'
                ELSE '' END))
    END;

-- A new row's key in the type of the fit's key `model`, or NULL if that has no equal of it. It is
-- cast in a list, which is allowed also where a column has the type NULL.
CREATE OR REPLACE MACRO _het_same_key(value, model, what) AS
    CASE
        WHEN _het_conversion(typeof(value), _het_unit(typeof(model)), what) > 0
            AND TRY(cast_to_type(cast_to_type([value], [model]), [value])[1]) = value
            THEN TRY(cast_to_type([value], [model])[1])
    END;

-- A level as a stored fit has it: a time in the ticks of its type, and bytes in hexadecimal.
CREATE OR REPLACE MACRO _het_level_text(value) AS
    CASE
        WHEN typeof(value) = 'BLOB' THEN lower(hex(TRY_CAST(value AS BLOB)))
        WHEN typeof(value) = 'DATE' THEN (_het_microseconds(value) // 86400000000)::VARCHAR
        WHEN typeof(value) = 'TIME' THEN (1000 * _het_microseconds(value))::VARCHAR
        WHEN _het_is_temporal(typeof(value)) THEN _het_time_ticks(value)::VARCHAR
        ELSE value::VARCHAR
    END;
