-- The columns of a stored `poly` or spline. docs/storage.md says what each has learned.
--
-- A recurrence takes `most` steps whatever its degree, since list_reduce on DuckDB 1.4 needs lists of
-- one length.

-- The B-splines on `knots` at u, or a derivative of them, by the recurrence of Cox and de Boor. Beyond
-- the bounds the end pieces go on.
CREATE OR REPLACE MACRO _het_b_splines(u, knots, degree, derivative, most) AS
    list_reduce(
        list_transform(range(1, most + 1), lambda _order: [_order::DOUBLE]),
        lambda _below, _next: CASE WHEN _next[1] > degree THEN _below ELSE list_transform(
            range(1, len(_below) + 2), lambda _spline: list_sum(list_transform(
                list_transform([_spline - 1, _spline], lambda _p: struct_pack(
                    rises := _p < _spline,
                    value := _below[_p],
                    low := knots[greatest(_p + 1 - _next[1]::INTEGER, 1)],
                    high := knots[least(_p + 1, len(knots))])),
                lambda _part: _part.value * _het_inverse(_part.high - _part.low) * CASE
                    WHEN _next[1] > degree - derivative THEN _next[1] * (2 * _part.rises::INTEGER - 1)
                    WHEN _part.rises THEN u - _part.low
                    ELSE _part.high - u
                END))) END,
        list_transform(knots[2:], lambda _end, _piece: (
            _end > knots[_piece] AND (u >= knots[_piece] OR knots[_piece] = knots[1])
            AND (u < _end OR _end = knots[-1]))::DOUBLE));

-- Householder's reflection of the lines that leaves only the j-th with a part along `target`. Its signs
-- fix the basis that R and patsy have.
CREATE OR REPLACE MACRO _het_reflected(lines, target, j) AS
    list_transform(
        list_transform(
            [list_transform(target, lambda _entry, _i: CASE WHEN _i >= j THEN _entry ELSE 0 END)],
            lambda _v: _het_add(
                _v, _het_axis(len(_v), j, sqrt(_het_dot(_v, _v))), CASE WHEN _v[j] < 0 THEN -1
                    ELSE 1 END)),
        lambda _normal: list_transform([_het_mix(_normal, lines)], lambda _image:
            list_transform(lines, lambda _line, _i: _het_add(
                _line, _image, -2 * _normal[_i] * _het_inverse(_het_dot(_normal, _normal)))))[1])[1];

-- The columns of the inverse of a matrix that needs no pivoting, by Gauss and Jordan.
CREATE OR REPLACE MACRO _het_inverse_columns(matrix, most) AS
    list_transform(
        [list_reduce(
            list_transform(range(1, most + 1), lambda _turn: [[_turn::DOUBLE]]),
            lambda _state, _next: list_transform([_next[1][1]::INTEGER], lambda _j: CASE
                WHEN _j > len(_state) THEN _state
                ELSE list_transform(_state, lambda _line, _i: _het_add(
                    _line, _state[_j], ((_i = _j)::INTEGER - _line[_j]) / _het_divisor(_state[_j][_j])))
            END)[1],
            list_transform(matrix, lambda _line, _i: _line || _het_axis(len(matrix), _i, 1)))],
        lambda _solved: list_transform(_solved, lambda _ignored, _column:
            list_transform(_solved, lambda _line: _line[len(_solved) + _column])))[1];

-- For each group `id` with estimates, `bases`: a struct for each input that is one. A spline is its
-- `lines` times the B-splines on its `knots`, which run from 0 to 1. A natural one goes on from each
-- bound with the `slopes` there.
CREATE OR REPLACE MACRO _het_bases(groups_in, reading) AS TABLE
    WITH _het_recipes AS (
        SELECT
            id, i, kind,
            learned[i][before + 1:-2] AS own,
            CASE kind WHEN 'poly' THEN _het_argument(options, 'degree', 1)
                WHEN 'bs' THEN _het_argument(options, 'degree', 3) END AS stated,
            coalesce(TRY_CAST(stated AS INTEGER), CASE kind WHEN 'poly' THEN 1 ELSE 3 END) AS degree,
            list_transform(
                ['knots', 'include_intercept', 'lower_bound', 'upper_bound', 'constraints'],
                lambda name, nth: _het_argument(options, name, CASE kind
                    WHEN 'bs' THEN [2, 4, 5, 6, 9] WHEN 'ns' THEN [2, 3, 4, 5, 9] ELSE [2, 9, 3, 4, 5]
                END[nth])) AS given
        FROM (
            SELECT input.i, unnest(input.recipe)
            FROM (SELECT unnest(inputs) AS input
                FROM query_table(reading)) WHERE input.recipe IS NOT NULL),
            (SELECT id, learned FROM query_table(groups_in) WHERE slopes IS NOT NULL)),
    _het_numbers AS (
        SELECT
            id, i, kind, degree, coalesce(own[1], 0) AS origin, coalesce(own[2], 0) AS radius,
            contains(given[5], 'center') AS centred,
            (lower(given[2]) <> 'true')::INTEGER AS skipped,
            CASE WHEN len(own) > 0 OR kind = 'poly' THEN own[3:] ELSE list_sort(list_transform(
                regexp_extract_all(concat_ws(' ', given[1], given[3], given[4]),
                    '-?\d[\d.]*(e[-+]?\d+)?'),
                lambda text: text::DOUBLE), 'ASC', 'NULLS LAST') END AS numbers
        FROM _het_recipes),
    _het_knotted AS (
        SELECT
            *,
            max(degree) OVER () AS most,
            max(len(numbers) + 2) FILTER (kind = 'cr') OVER () AS most_knots,
            list_transform(numbers[:len(numbers) // (1 + centred::INTEGER)], lambda knot:
                (knot - numbers[1])
                / _het_divisor(numbers[len(numbers) // (1 + centred::INTEGER)] - numbers[1])) AS knots
        FROM _het_numbers),
    -- The slopes at both bounds, the second derivatives there, and for cr the values at the knots.
    _het_evaluated AS (
        SELECT *, CASE WHEN kind IN ('ns', 'cr') THEN list_transform(
            [0, 1, 0, 1] || knots[:len(knots) * (kind = 'cr')::INTEGER], lambda u, nth:
                _het_b_splines(u, knots, 3, coalesce([1, 1, 2, 2][nth], 0), 3)) END AS known
        FROM _het_knotted),
    _het_unconstrained AS (
        SELECT *, CASE kind
            WHEN 'cr' THEN list_filter(
                _het_inverse_columns(
                    [known[5], known[3]] || known[6:-2] || [known[4], known[-1]], most_knots),
                lambda line, j: j NOT IN (2, len(knots) + 1))
            ELSE _het_identity(len(knots) + degree - 1, 1)[1 + skipped:]
        END AS free
        FROM _het_evaluated)
    SELECT id, any_value(most) AS most, list(struct_pack(
        i, kind, degree, origin, radius, numbers, knots,
        span := numbers[len(knots)] - numbers[1],
        slopes := known[:2],
        lines := CASE WHEN kind <> 'ns' AND NOT centred THEN free ELSE list_reduce(
            [[[1e0]], [[2e0]]],
            lambda lines, turn: CASE WHEN centred AND turn[1][1] = 2 THEN lines ELSE _het_reflected(
                lines,
                CASE WHEN centred THEN numbers[len(knots) + 1:]
                    ELSE _het_apply(lines, known[2 + turn[1][1]::INTEGER]) END,
                turn[1][1]::INTEGER) END,
            free)[3 - centred::INTEGER:] END)) AS bases
    FROM _het_unconstrained
    GROUP BY id;

-- The columns of a basis at u. Orthogonal polynomials follow Stieltjes' recurrence.
CREATE OR REPLACE MACRO _het_basis_columns(basis, u, most) AS
    CASE
        WHEN NOT isfinite(u) THEN NULL
        WHEN basis.kind <> 'poly' THEN list_transform(
            list_transform([(u - basis.numbers[1]) / _het_divisor(basis.span)], lambda _share: [
                _share, CASE WHEN basis.kind = 'bs' THEN _share ELSE least(greatest(_share, 0), 1) END]),
            lambda _at: list_transform(
                [list_transform(
                    _het_b_splines(_at[2], basis.knots, basis.degree, 0, most), lambda _value, _nth:
                        _value + coalesce((_at[1] - _at[2]) * basis.slopes[1
                            + (_at[1] > 0)::INTEGER][_nth], 0))],
                lambda _splines: _het_apply(basis.lines, _splines))[1])[1]
        WHEN len(basis.numbers) = 0 THEN list_transform(range(1, basis.degree + 1), lambda _power:
            pow(u, _power))
        ELSE list_reduce(
            list_transform(range(1, most + 1), lambda _order: [_order::DOUBLE]),
            lambda _q, _next: list_append(_q, list_transform(
                list_transform([2 * _next[1]::INTEGER + 1], lambda _j: [
                    (u - basis.numbers[_j]) * _q[-1] - coalesce(basis.numbers[_j - 1] * _q[-2], 0),
                    basis.numbers[_j + 1]]),
                lambda _r: CASE WHEN _r[2] <> 0 THEN _r[1] / _r[2]
                    WHEN abs(_r[1]) > basis.numbers[1] THEN _r[1] ELSE 0 END)[1]),
            basis.numbers[2:2])[2:]
    END;
