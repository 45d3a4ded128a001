-- Two-stage least squares.
--
-- `start` is the regression of y on the exogenous terms, the instruments and the endogenous terms, in
-- this order. In its orthonormal basis each variable is m = k + 1 coordinates, and projecting one on the
-- instruments only blanks the later ones. So no stage reads a row.
--
-- The first stages need the fit's covariance too, so each group becomes several fits, numbered by their
-- `stage`. 0 is the model, in which the instruments count as dropped terms. Then comes the first stage of
-- each of the p endogenous terms, and if they are several, that of each given the others.

-- Each variable's coordinates, from the `relations` that orthogonalised them to these `lengths`.
CREATE OR REPLACE MACRO _het_coordinates(relations, lengths) AS
    list_reduce(
        list_transform(relations, lambda _relation: [_relation]),
        lambda _known, _next: list_append(_known, _het_add(
            _het_axis(len(lengths), len(_known), lengths[len(_known)]),
            _het_mix(list_prepend(0, _next[1][:len(_known) - 1]), _known), -1)),
        [_het_axis(len(lengths), 1, 0)])[2:];

-- A vector with zeros after its first n entries.
CREATE OR REPLACE MACRO _het_leading(vector, n) AS
    list_resize(vector[:n], len(vector), 0);

-- For each group and stage: its `axes` and `residual` as coordinates, and its `basis` and `slopes`.
CREATE OR REPLACE MACRO _het_stages(starts, k, n_exogenous, n_known, n_stages) AS TABLE
    WITH _het_placed AS (
        SELECT
            *,
            list_transform(variables, lambda v, j: CASE WHEN j <= n_exogenous THEN 0
                ELSE 1e-11 * sqrt(_het_dot(v, v)) + slack[j] END) AS noise,
            list_transform(
                _het_orthonormal(list_transform(variables[:k], lambda v, j:
                    _het_scale(v, (j <= n_exogenous OR j > n_known)::INTEGER)), k + 1),
                lambda axis, j: _het_dot(axis, variables[j]) > noise[j]) AS usable
        FROM (
            SELECT *, _het_coordinates(relations, lengths) AS variables
            FROM (
                SELECT *, list_append(
                    list_transform(basis, lambda line, j: _het_inverse(line[j])), sqrt(sse)) AS lengths
                FROM query_table(starts)))),
    _het_aimed AS (
        SELECT
            *,
            CASE WHEN stage = 0 THEN k + 1 ELSE n_known + 1 + (stage - 1) % (k - n_known) END AS target,
            _het_orthonormal(list_transform(variables[:k], lambda v, j: _het_scale(
                _het_leading(v, n_known) || _het_axis(k, j, 1),
                (usable[j] AND j <> target AND stage NOT BETWEEN 1 AND k - n_known)::INTEGER)), k + 1)
                    AS projected
        FROM (SELECT *, unnest(range(n_stages)) AS stage FROM _het_placed)),
    _het_solved AS (
        SELECT
            *,
            list_transform(projected, lambda line: line[:k + 1]) AS own_axes,
            list_transform(projected, lambda line: line[k + 2:]) AS own_basis,
            _het_mix(_het_apply(own_axes, variables[target]), own_basis) AS own_slopes,
            _het_add(variables[target], _het_mix(own_slopes, variables[:k]), -1) AS remainder
        FROM _het_aimed)
    SELECT
        g, stage, target, variables, usable, lengths, remainder, own_basis AS basis, own_slopes AS slopes,
        CASE WHEN stage = 0 THEN own_axes ELSE list_transform(range(1, k + 1), lambda j:
            _het_axis(k + 1, j, (j <= n_known AND lengths[j] > 0)::INTEGER)) END AS axes,
        CASE WHEN stage = 0 THEN remainder
            ELSE _het_add(remainder, _het_leading(remainder, n_known), -1) END AS residual,
        len(list_filter(axes, lambda axis: _het_dot(axis, axis) > 0)) AS own_rank,
        _het_pivot(_het_dot(residual, residual), greatest(
            1e-12 * sqrt(_het_dot(remainder, remainder) + _het_dot(variables[target], variables[target])),
            CASE WHEN stage = 0 AND sse = 0 THEN _het_reach(list_append(own_slopes, 1), noise) END)) AS own_sse,
        list_bool_and(list_transform(usable, lambda wanted, j:
            NOT wanted OR _het_dot(own_axes[j], variables[j]) > noise[j])) AS identified,
        len(list_filter(lengths[:n_known], lambda length: length > 0)) AS known_rank
    FROM _het_solved;

CREATE OR REPLACE MACRO _het_iv_link(options) AS
    list_transform(
        [struct_pack(
            k := len(_het_terms(options)),
            p := options['n_endogenous'][1]::INTEGER,
            z := options['n_instruments'][1]::INTEGER)],
        lambda _n: _het_link(
            $$
            estimable AS NOT MATERIALIZED (SELECT *, {names} AS listed FROM start WHERE estimated),
            staged AS MATERIALIZED (FROM _het_stages('estimable', {k}, {n_exogenous}, {n_known}, {n_stages})),
            fit AS MATERIALIZED (
                SELECT
                    own.* REPLACE (
                        own.g * {n_stages} + coalesce(stage, 0) AS g,
                        CASE
                            WHEN NOT estimated THEN status
                            WHEN n - absorbed <= known_rank THEN 'too_few_rows'
                            WHEN stage = 0 AND NOT identified THEN 'not_identified'
                            ELSE _het_worst(
                                _het_solved_status(own_sse, own_rank, CASE WHEN stage > 0 THEN 0 ELSE
                                    list_count({names}) - list_count(({names})[{n_exogenous} + 1:{n_known}]) END),
                                CASE WHEN status = 'not_converged' THEN status END)
                        END AS status,
                        estimated AND n - absorbed > known_rank AND (stage > 0 OR identified) AS estimated,
                        estimated AND n - absorbed > known_rank AND (stage > 0 OR identified)
                            AND own_sse > 0 AS sound,
                        own_rank + absorbed AS rank, coalesce(own_sse, 0) AS sse,
                        coalesce(1e-26 * _het_dot(variables[target], variables[target])
                            / _het_divisor(own_sse), 0) AS noise_share,
                        coalesce(staged.basis, own.basis) AS basis,
                        coalesce(staged.slopes, own.slopes) AS slopes),
                    coalesce(stage, 0) AS stage, target, variables, usable, lengths, remainder, axes, residual
                FROM start AS own LEFT JOIN staged USING (g)),
            sound_fit AS NOT MATERIALIZED (FROM fit WHERE sound),
            joint_rows AS NOT MATERIALIZED (
                SELECT * EXCLUDE ({k: q#, s#,} e, residual)
                    REPLACE (g * {n_stages} + unnest(range({n_stages})) AS g), [{k: q#,} e] AS joint
                FROM _het_score('numbered_rows', 'estimable', {k})),
            scored AS NOT MATERIALIZED (
                SELECT *, {k: q# * e AS s#,}
                FROM (
                    SELECT *, {k: _het_dot(axis#, joint) AS q#,} _het_dot(mixing, joint) AS e
                    FROM _het_attach('joint_rows', 'sound_fit', '{k: axes[#] AS axis#,}
                        list_append(residual[:-2], (stage = 0)::DOUBLE) AS mixing'))),
            $$,
            rules := MAP {'method': 'one of 2sls, gmm'},
            slots := MAP {
                'n_exogenous': _het_count(_n['k'] - _n['p'] - _n['z']),
                'n_known': _het_count(_n['k'] - _n['p']),
                'n_stages': _het_count(CASE WHEN _n['p'] > 1 THEN 1 + 2 * _n['p'] ELSE 2 END)
            },
            complaint := CASE
                WHEN options['method'] = ['gmm'] THEN 'GMM is only in Polars; SQL has method := ''2sls'''
                WHEN _n['p'] = 0 OR _n['z'] < _n['p'] THEN
                    'the model needs one or more endogenous terms, and as many instruments'
                WHEN list_position(list_transform(options['x'], lambda _name: _het_has_all_levels(_name)),
                    true) > options['n_given'][1]::INTEGER
                    THEN 'with no intercept, only x can have the first category'
            END))[1];
