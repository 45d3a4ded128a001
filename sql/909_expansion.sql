-- White's expansion: regressions on some columns, their squares and their products.

-- The pairs (i, j) of m columns whose products White's expansion has, in order.
CREATE OR REPLACE MACRO _het_pairs(m, crossed) AS
    flatten(list_transform(range(1, m + 1), lambda _left: list_transform(
        range(_left, CASE WHEN crossed THEN m ELSE _left END + 1), lambda _right:
            [_left, _right])));

-- The text once for each pair, with # and @ for its two columns and ~ for its place among the
-- terms.
CREATE OR REPLACE MACRO _het_each_pair(text, m, crossed) AS
    _het_join(
        list_transform(_het_pairs(m, crossed), lambda _pair, _nth: text
            .replace('#', _pair[1]::VARCHAR)
            .replace('@', _pair[2]::VARCHAR)
            .replace('~', (1 + m + _nth)::VARCHAR)),
        '');

-- The regression of y on a constant, the columns c1 .. cm, whose spread is near 1, and their
-- products. `roundings` has the norm of each column's rounding, as size1 .. sizem. A column that is
-- itself a square was rounded at its full size, and its products inherit that noise.
CREATE OR REPLACE MACRO _het_expanded(rows_in, roundings, m, crossed) AS TABLE
    FROM query(_het_unless(
        _het_fill($$
            WITH expanded_sizes AS (
                SELECT g, _het_scale([0, {m: size#,} {product_sizes} 0], 1 / 2e-15) AS sizes
                FROM {roundings}),
            expanded_rows AS NOT MATERIALIZED (
                SELECT g, witness, copies AS w, y, 1e0 AS x1, {regressors} {products} FROM {rows})
            FROM _het_least_squares('expanded_rows', {p}, true, 'expanded_sizes', NULL, 'weights')
            $$,
            MAP {
                'rows': rows_in,
                'roundings': roundings,
                'm': _het_count(m),
                'p': _het_count(1 + m + len(_het_pairs(m, crossed))),
                'regressors': _het_join(
                    list_transform(range(1, m + 1), lambda _own:
                        format('c{} AS x{}, ', _own, _own + 1)),
                    ''),
                'products': _het_each_pair('c# * c@ AS x~, ', m, crossed),
                'product_sizes': _het_each_pair('size# + size@, ', m, crossed)
            }),
        _het_too_wide(
            'White''s expansion',
            1 + m + len(_het_pairs(m, crossed)),
            'use cross := false, or het_bp with z := [het_fitted()]')));

-- That regression of the expression `response`, on the columns z less their `means` and times their
-- `scales`.
CREATE OR REPLACE MACRO _het_quadratic(rows_in, z, crossed, response, inputs := NULL) AS TABLE
    FROM query(_het_fill($$
        WITH quadratic_raw AS NOT MATERIALIZED (
            SELECT g, witness, copies, {linear} {response} AS y FROM {rows}),
        quadratic_centres AS MATERIALIZED (
            SELECT
                g,
                sqrt(abs(sum(copies))) AS root_n,
                {m: avg(z#) AS mean#, coalesce(4 / nullif(
                    max(z#) - min(z#) + max(z#_rest) - min(z#_rest), 0), 1) AS scale#,}
            FROM quadratic_raw
            GROUP BY g),
        quadratic_sizes AS (
            SELECT g, {m: root_n * _het_stored_noise(
                grain[#], abs(mean#) * scale# + (grain[#] > 0)::INTEGER, scale#, true) AS size#,}
            FROM quadratic_centres, (SELECT [{inputs}]::DOUBLE[] AS grain FROM grains)),
        quadratic_rows AS NOT MATERIALIZED (
            SELECT *, {m: (z# - mean# + z#_rest) * scale# AS c#,}
            FROM _het_attach('quadratic_raw', 'quadratic_centres', 'root_n, {m: mean#, scale#,}'))
        SELECT regression.*, [{m: mean#,}]::DOUBLE[] AS means, [{m: scale#,}]::DOUBLE[] AS scales
        FROM _het_expanded('quadratic_rows', 'quadratic_sizes', {m}, {crossed}) AS regression
        JOIN quadratic_centres USING (g)
        $$,
        MAP {
            'rows': rows_in,
            'response': response,
            'm': _het_count(len(z)),
            'crossed': crossed::VARCHAR,
            'linear': _het_as_z(z),
            'inputs': _het_join(coalesce(inputs, z), ', ')
        }));

-- The same with all products, on the orthonormal columns of `linear`, a regression on z. They span
-- the same, but year * x has lost its 2020 x, without which the products could not be told apart.
-- Of the slack, only 2e-15 of a column's spread is rounding.
CREATE OR REPLACE MACRO _het_straightened(rows_in, linear, z, response, inputs := NULL) AS TABLE
    FROM query(_het_fill($$
        WITH straight_raw AS NOT MATERIALIZED (
            SELECT g, witness, copies, {regressors} {response} AS y FROM {rows}),
        straight_frames AS MATERIALIZED (
            SELECT
                g, origin, slopes,
                _het_times(basis, CASE WHEN solved THEN sqrt(n) ELSE 'nan' END) AS basis,
                list_transform(grain, lambda own, j: coalesce(CASE
                    WHEN own > 0 THEN slack[j]
                    ELSE 2e-3 * slack[j]
                        + sqrt(n) * _het_stored_noise(own, abs(centroid[j]), 1, true)
                END, 0)) AS rounding
            FROM {linear}, (SELECT [{inputs}]::DOUBLE[] AS grain FROM grains)),
        straight_sizes AS (
            SELECT g, {m: _het_reach(basis[# + 1], rounding) AS size#,} FROM straight_frames),
        straight_rows AS NOT MATERIALIZED (
            SELECT *, {columns} FROM _het_project('straight_raw', 'straight_frames', {p}))
        FROM _het_expanded('straight_rows', 'straight_sizes', {m}, true)
        $$,
        MAP {
            'rows': rows_in,
            'linear': linear,
            'response': response,
            'm': _het_count(len(z)),
            'p': _het_count(len(z) + 1),
            'regressors': _het_as_regressors(z),
            'columns': _het_join(
                list_transform(z, lambda _own, _nth: format('p{} AS c{}, ', _nth + 1, _nth)), ''),
            'inputs': _het_join(['0'] || coalesce(inputs, z), ', ')
        }));

-- The regression of White's test. Squares alone would span something else after a change of basis.
CREATE OR REPLACE MACRO _het_white_squares(rows_in, linear, z, crossed, inputs := NULL) AS TABLE
    FROM query(_het_fill($$
        FROM _het_straightened('{rows}', '{linear}', {z},  -- if crossed
        FROM _het_quadratic('{rows}', {z}, false,  -- unless crossed
            'standard * standard', {inputs})
        $$,
        MAP {
            'rows': rows_in,
            'linear': linear,
            'z': _het_strings(z),
            'crossed': _het_flag(crossed),
            'inputs': _het_strings(coalesce(inputs, z))
        }));
