-- Small matrices, one per group. A vector is a DOUBLE[]; a matrix is a list of its rows.
--
-- A macro's arguments are pasted into its body. So pass columns and not long expressions, and give
-- each lambda parameter a name that no caller uses.

-- A number, or NULL in place of NaN and infinity.
CREATE OR REPLACE MACRO _het_finite(value) AS
    CASE WHEN isfinite(value) THEN value END;

-- Every division whose divisor can be 0 goes through this, since a session can make that an error.
CREATE OR REPLACE MACRO _het_divisor(value) AS
    CASE WHEN value = 0 THEN 'nan'::DOUBLE ELSE value END;

-- DuckDB 1 stops the whole query at ln(0) or sqrt(-1). These give NULL.
CREATE OR REPLACE MACRO _het_ln(value) AS
    ln(CASE WHEN value > 0 THEN value END);

CREATE OR REPLACE MACRO _het_sqrt(value) AS
    sqrt(CASE WHEN value >= 0 THEN value END);

-- 1 / value, and 0 for a column that was set aside.
CREATE OR REPLACE MACRO _het_inverse(value) AS
    CASE WHEN value > 0 THEN 1 / value ELSE 0 END;

-- The inner product. It is NULL if either vector is. A NULL entry stops the query, even in a row
-- that was filtered out, so a vector holds NaN for what is unknown.
CREATE OR REPLACE MACRO _het_dot(a, b) AS
    list_inner_product(a, b);

-- A vector times a number.
CREATE OR REPLACE MACRO _het_scale(vector, factor) AS
    list_transform(vector, lambda _scaled: _scaled * factor);

-- A matrix times a number.
CREATE OR REPLACE MACRO _het_times(matrix, factor) AS
    list_transform(matrix, lambda _timed: _het_scale(_timed, factor));

-- a + factor * b.
CREATE OR REPLACE MACRO _het_add(a, b, factor) AS
    list_transform(a, lambda _added, _at: _added + factor * b[_at]);

-- The vector of n entries that has `value` in place j and 0 elsewhere.
CREATE OR REPLACE MACRO _het_axis(n, j, value) AS
    list_transform(
        range(1, n + 1), lambda _axis: CASE WHEN _axis = j THEN value::DOUBLE ELSE 0 END);

-- The n by n identity times a number.
CREATE OR REPLACE MACRO _het_identity(n, factor) AS
    list_transform(range(1, n + 1), lambda _down: _het_axis(n, _down, factor));

-- The diagonal of a matrix.
CREATE OR REPLACE MACRO _het_diagonal(matrix) AS
    list_transform(matrix, lambda _line, _on: _line[_on]);

-- The places of a list's entries that are not NULL, and a matrix's rows and columns at some places.
CREATE OR REPLACE MACRO _het_places(entries) AS
    list_filter(range(1, len(entries) + 1), lambda _held_at: entries[_held_at] IS NOT NULL);

CREATE OR REPLACE MACRO _het_block(matrix, places) AS
    list_transform(list_select(matrix, places), lambda _chosen: list_select(_chosen, places));

-- A matrix times a vector.
CREATE OR REPLACE MACRO _het_apply(matrix, vector) AS
    list_transform(matrix, lambda _applied: _het_dot(_applied, vector));

-- A vector times a matrix: the rows, mixed in the given shares.
CREATE OR REPLACE MACRO _het_mix(shares, matrix) AS
    list_transform(matrix[1], lambda _ignored, _entry:
        _het_dot(shares, list_transform(matrix, lambda _mixed: _mixed[_entry])));

-- a' M b.
CREATE OR REPLACE MACRO _het_form(a, matrix, b) AS
    _het_dot(a, _het_apply(matrix, b));

-- A M A', for a symmetric M.
CREATE OR REPLACE MACRO _het_sandwich(bread, meat) AS
    list_transform(
        list_transform(bread, lambda _slice: _het_apply(meat, _slice)),
        lambda _half: _het_apply(bread, _half));

-- The sum of |t| * sizes: how large the combination t would be if nothing cancelled.
CREATE OR REPLACE MACRO _het_reach(t, sizes) AS
    _het_dot(list_transform(t, lambda _signed: abs(_signed)), sizes);

-- The norms of the columns behind a Gram matrix.
CREATE OR REPLACE MACRO _het_norms(gram) AS
    list_transform(gram, lambda _sums, _own: sqrt(abs(_sums[_own])));

-- The sum of squares that is left of a column, or 0 if its norm is within `noise`.
CREATE OR REPLACE MACRO _het_pivot(squares, noise) AS
    abs(squares) * (squares > pow(noise, 2))::DOUBLE;

-- The combination in row j of an elimination: its entries up to a unit diagonal, then zeros.
CREATE OR REPLACE MACRO _het_combination(line, j) AS
    list_transform(line, lambda _held, _slot:
        CASE WHEN _slot < j THEN _held ELSE (_slot = j)::DOUBLE END);

-- One step of elimination: take column j out of all later ones, with `pivot_row` as row j. A
-- pivot of 0 leaves them alone. Each multiplier is stored where it made a zero.
CREATE OR REPLACE MACRO _het_sweep(matrix, j, pivot_row, pivot_value) AS
    list_transform(matrix, lambda _row, _i:
        list_transform(_row, lambda _cell, _l:
            CASE
                WHEN _i = j AND _l = j THEN pivot_value
                WHEN _i <= j THEN _cell
                WHEN pivot_value = 0 THEN _cell * (_l <> j)::DOUBLE
                WHEN _l = j THEN -_cell / pivot_value
                ELSE _cell - _row[j] / pivot_value * pivot_row[_l]
            END));

-- Every step in turn. Row j ends with combination j left of the diagonal, and its pivot on it.
-- The CASE keeps NULL from list_reduce, which on DuckDB 1.4 needs lists of one length.
CREATE OR REPLACE MACRO _het_eliminate(gram, noise) AS
    CASE WHEN gram IS NOT NULL THEN list_reduce(
        list_transform(range(1, len(gram) + 1), lambda _step: [[_step::DOUBLE]]),
        lambda _state, _next: list_transform(
            list_transform([_next[1][1]::BIGINT], lambda _j: struct_pack(
                j := _j,
                line := _state[_j],
                squares := _het_pivot(
                    _state[_j][_j], _het_reach(_het_combination(_state[_j], _j), noise)))),
            lambda _pivot: _het_sweep(_state, _pivot.j, _pivot.line, _pivot.squares))[1],
        gram) END;

CREATE OR REPLACE MACRO _het_written_pivot(j) AS
    format('_het_pivot(_het_dot(t{0}, gram[{0}]), _het_reach(t{0}, noise)) AS d{0}, ', j);

-- The text of step j of the same elimination, written out around the steps before it. This is
-- some twenty times as fast per group, but its length grows with m^3.
CREATE OR REPLACE MACRO _het_written_step(earlier, j, m) AS
    replace(
        concat(
            'SELECT * ', CASE WHEN j > 1 THEN 'EXCLUDE (' || _het_repeat('c#, ', j - 1) || ')' END,
                ', [',
            _het_join(
                list_transform(range(1, m + 1), lambda _cell: (_cell = j)::INTEGER || _het_join(
                    list_transform(range(_cell, j), lambda _by:
                        format(' - c{0} * t{0}[{1}]', _by, _cell)),
                    '')),
                ', '),
            ']::DOUBLE[] AS t@ FROM (SELECT *, ',
            CASE WHEN j > 1 THEN _het_written_pivot(j - 1) END,
            _het_repeat('_het_dot(t#, gram[@]) * _het_inverse(d#) AS c#, ', j - 1),
            'FROM (', earlier, '))'),
        '@', j::VARCHAR);

-- Gram-Schmidt in column order, from the m by m `gram` alone. It adds to each row of `sums`:
--     combinations    row j frees column j from the earlier ones
--     squares         the sum of squares that is left of column j; 0 if it was set aside, because
--                     that is within the reach of `noise`, the norms that mean nothing
CREATE OR REPLACE MACRO _het_factorise(sums, m) AS TABLE
    FROM query(_het_fill(
        CASE WHEN m > 12 THEN $$
            SELECT
                * EXCLUDE (eliminated),
                list_transform(
                    eliminated, lambda line, j: _het_combination(line, j)) AS combinations,
                _het_diagonal(eliminated) AS squares
            FROM (SELECT *, _het_eliminate(gram, noise) AS eliminated FROM {sums})
        $$ ELSE $$
            SELECT
                COLUMNS(lambda name: NOT regexp_full_match(name, '[ctd][0-9_]+')),
                [{m: t#,}] AS combinations,
                [{m: d#,}] AS squares
            FROM (SELECT *, {last_pivot} FROM ({steps}))
        $$ END,
        MAP {
            'sums': sums,
            'm': _het_count(m),
            'last_pivot': _het_written_pivot(m),
            'steps': list_reduce(
                range(1, least(m, 12) + 1)::VARCHAR[],
                lambda _text, _turn: _het_written_step(_text, _turn::INTEGER, least(m, 12)),
                'FROM ' || sums)
        }));

-- Solve gram * solution = target on the columns that are not set aside. It adds `solution`,
-- `regular`, the number of those columns, and `quadratic`, which is target' * solution.
CREATE OR REPLACE MACRO _het_solve(sums, m) AS TABLE
    WITH _het_system AS (
        SELECT *, _het_scale(_het_norms(gram), 3e-6) AS noise
        FROM query_table(sums)),
    _het_shares AS (
        SELECT
            *,
            list_transform(combinations, lambda t, j:
                _het_dot(t, target) * _het_inverse(squares[j])) AS shares
        FROM _het_factorise('_het_system', m))
    SELECT
        * EXCLUDE (noise, shares),
        _het_mix(shares, combinations) AS solution,
        len(list_filter(squares, lambda s: s > 0)) AS regular,
        _het_dot(shares, _het_apply(combinations, target)) AS quadratic
    FROM _het_shares;

-- A vector less its parts along the `earlier` ones, whose first n entries are orthonormal.
CREATE OR REPLACE MACRO _het_freed(vector, earlier, n) AS
    _het_add(
        vector,
        _het_mix(list_transform(earlier, lambda _known: _het_dot(_known[:n], vector[:n])), earlier),
        -1);

-- Vectors whose first n entries are made orthonormal, while the others follow along. One that repeats
-- earlier ones becomes zeros. Freeing twice restores what cancellation lost.
CREATE OR REPLACE MACRO _het_orthonormal(vectors, n) AS
    list_reduce(
        list_transform(vectors, lambda _given: [_given]),
        lambda _done, _next: _done || list_transform(
            list_transform([_het_freed(_next[1], _done, n)], lambda _once: _het_freed(_once, _done, n)),
            lambda _twice: _het_scale(_twice, _het_inverse(sqrt(_het_pivot(
                _het_dot(_twice[:n], _twice[:n]),
                1e-11 * sqrt(_het_dot(_next[1][:n], _next[1][:n]))))))),
        [_het_axis(len(vectors[1]), 1, 0)])[2:];
