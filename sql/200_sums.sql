-- The passes that read rows: Gram sums per group, and a change of basis.
--
-- From here on, a private table macro is a stage. It takes the names of earlier stages and some
-- counts, and every relation has its group in the column g.

-- Past this many columns a pass works on lists, so that its text grows with k and not with k^2.
CREATE OR REPLACE MACRO _het_is_wide(k) AS k > 24;

-- Per value of `keys`: `gram`, the sum of uu' over the columns u1 .. uk, and the aggregates in
-- `also`. DuckDB computes a sum that is written twice once.
CREATE OR REPLACE MACRO _het_gram(rows_in, k, also := '', keys := 'g') AS TABLE
    FROM query(_het_fill(
        CASE WHEN _het_is_wide(k) THEN $$
            SELECT * EXCLUDE (line, sums), list(sums) OVER lines AS gram
            FROM (
                SELECT {keys}, line, [{k: sum(factor * u#),}] AS sums, {also}
                FROM (SELECT *, unnest([{k: u#,}]) AS factor, unnest([{k: #,}]) AS line FROM {rows})
                GROUP BY {keys}, line)
            WINDOW lines AS (PARTITION BY {keys} ORDER BY line ASC)
            QUALIFY line = {k}
        $$ ELSE $$
            SELECT {keys}, [{products}] AS gram, {also}
            FROM {rows}
            GROUP BY {keys}
        $$ END,
        MAP {
            'rows': rows_in,
            'k': _het_count(k),
            'keys': keys,
            'also': also,
            'products': _het_join(
                list_transform(range(1, least(k, 24) + 1), lambda _a: '[' || _het_join(
                    list_transform(range(1, least(k, 24) + 1), lambda _b:
                        format('sum(u{} * u{})', least(_a, _b), greatest(_a, _b))),
                    ', ') || ']'),
                ', ')
        }));

-- An aggregate by which to know a group's rows again: their number, and the total of `witness`,
-- which is made from all of a row's values.
CREATE OR REPLACE MACRO _het_census(witness) AS
    struct_pack(n := count(witness), size := sum(abs(witness)));

-- The census of rows that were summed in two stages.
CREATE OR REPLACE MACRO _het_recount(part) AS
    struct_pack(n := sum(part.n)::BIGINT, size := sum(part.size));

-- Stop if a later pass over the source found other rows than the first.
CREATE OR REPLACE MACRO _het_same_rows(first_census, later_census) AS
    CASE
        WHEN first_census.n = later_census.n
            AND abs(first_census.size - later_census.size) <= 1e-9 * first_census.size
            THEN true
        ELSE error('het: the source gave other rows on a later pass. Collect it in a table first')
    END;

-- Each row with its group's `columns`, a select list over `groups_in`. Rows of other groups are
-- dropped, and none is read if there is no group. Passing the groups through one list tells the
-- planner that they are few, so that it hashes them and streams the rows. The second branch has no
-- row, but the planner cannot know, even after a filter on witness. So it still takes the rows to
-- be many at the next join, and DuckDB 2 does not paste every later projection into the sums, whose
-- planning would grow with k^5.
CREATE OR REPLACE MACRO _het_attach(rows_in, groups_in, columns_in) AS TABLE
    FROM query(format($$
        SELECT each_row.*, its_group.* EXCLUDE (g)
        FROM {0} AS each_row
        JOIN (
            SELECT unnest(list(one_group), max_depth := 2)
            FROM (SELECT g, {2} FROM {1}) AS one_group
        ) AS its_group ON each_row.g IS NOT DISTINCT FROM its_group.g
        UNION ALL BY NAME
        (SELECT NULL AS g, random() AS witness FROM range(1000000) LIMIT floor(random())::BIGINT)
        $$,
        rows_in, groups_in, columns_in));

-- The used rows, for a pass inside a recursion. DuckDB 2 keeps in memory the side of a join that
-- does not depend on the recursion, so the rows are made to: by a branch that adds none. A later
-- filter on the rows would let the planner remove that branch.
CREATE OR REPLACE MACRO _het_reread(rows_in, recurring) AS TABLE
    FROM query_table(rows_in) WHERE witness IS NOT NULL
    UNION ALL BY NAME
    SELECT g FROM query_table(recurring) WHERE pass < 0;

-- Rows (x1 .. xk, y) seen from their group's fit (origin, basis, slopes):
--     p1 .. pk    basis * (x - origin); the basis is lower triangular
--     centred     y - origin
--     fitted      a function of x alone, so that equal rows tie exactly
--     residual    y - fitted, without the rounding of a large origin
-- `also` is a select list of more columns to bring from the fit. Rows that are `exact` have x1_rest
-- to y_rest, the digits that a DOUBLE could not hold, which count once the origin is taken off.
CREATE OR REPLACE MACRO _het_project(rows_in, fits, k, also := '', exact := true) AS TABLE
    FROM query(_het_fill($$
        SELECT
            * EXCLUDE ({k: d#, slope#,} origin_y, {cell_names}),
            {coordinates}
            origin_y + (0 {k: + slope# * d#}) AS fitted,
            (0 {k: + slope# * d#}) - (fitted - origin_y) AS fitted_rest,
            centred - (0 {k: + slope# * d#}) AS residual
        FROM (
            SELECT
                * EXCLUDE ({k: origin#,}),
                {k: x# - origin# + x#_rest AS d#,} y - origin_y + y_rest AS centred  -- if exact
                {k: x# - origin# AS d#,} y - origin_y AS centred  -- unless exact
            FROM _het_attach('{rows}', '{fits}', '
                {k: origin[#] AS origin#, slopes[#] AS slope#,}
                origin[-1] AS origin_y,
                {cells} {also}'))
        $$,
        MAP {
            'rows': rows_in,
            'fits': fits,
            'k': _het_count(k),
            'also': also,
            'exact': _het_count(exact),
            'cells': CASE
                WHEN _het_is_wide(k) THEN 'basis,'
                ELSE _het_triangle('', 'basis[@][#] AS basis@_#, ', '', k)
            END,
            'cell_names': CASE
                WHEN _het_is_wide(k) THEN 'basis'
                ELSE _het_triangle('', 'basis@_#, ', '', k)
            END,
            'coordinates': CASE
                WHEN _het_is_wide(k) THEN
                    '_het_apply(basis, [' || _het_repeat('coalesce(d#, ''nan''), ', k)
                        || ']) AS p, '
                    || _het_repeat('p[#] AS p#, ', k)
                ELSE _het_triangle('0', ' + basis@_# * d#', ' AS p@, ', k)
            END
        }));
