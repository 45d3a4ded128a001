-- Whether a stored table can be trusted. What Polars refuses to restore is not scored either.

-- The last of an input's learned numbers, as docs/storage.md defines it.
CREATE OR REPLACE MACRO _het_checksum(numbers) AS
    list_sum(list_transform(numbers, lambda _sealed, _nth:
        (_sealed + 0e0)::BIT::UBIGINT::HUGEINT * (2 * _nth - 1))) % 18446744073709551616 // 4096;

-- Whether a term's name has that of the input of one of its factors, and a level that is text.
CREATE OR REPLACE MACRO _het_names_factor(term, input, level) AS
    input.role = 'regressor' AND contains(term, input.name)
    AND (input.levels IS NULL OR input.unit <> 'text' OR contains(term, input.levels[level] || ']'));

-- The link of a kind of fit, as _het_mean names it, or NULL for the identity.
CREATE OR REPLACE MACRO _het_stored_link(estimator) AS
    CASE regexp_extract(estimator, '^\w+')
        WHEN 'Poisson' THEN 'Poisson' WHEN 'Tweedie' THEN 'Poisson' WHEN 'logit' THEN 'logit'
    END;

-- What a description has that no release writes, or NULL.
CREATE OR REPLACE MACRO _het_unknown_field(model) AS
    CASE
        WHEN regexp_full_match(model.estimator, '(least squares|(feasible )?GLS [(].+[)]|Poisson|logit|'
            || 'two-stage least squares|two-step GMM|Tweedie [(]power=[0-9.]+[)]|'
            || 'quantiles|quantile [(]q=[-0-9.e]+[)])(, shrunken)?|'
            || '(least squares|feasible GLS [(].+[)]|Poisson|Tweedie [(]power=[0-9.]+[)]), calibrated')
            IS NOT true THEN 'estimator'
        WHEN regexp_full_match(model.cov, 'classical|HC[0-5]|HC4m|cluster|CR[023]|newey_west|'
            || 'driscoll_kraay|known') IS NOT true THEN 'cov'
        WHEN (model.dist IN ('t', 'normal')) IS NOT true THEN 'dist'
        WHEN (model.level > 0 AND model.level < 1) IS NOT true THEN 'level'
        WHEN model.variance NOT IN ('exp', 'linear', 'sd', 'mean', 'matrix') THEN 'variance'
        WHEN list_bool_and(list_transform(model.inputs, lambda _in: coalesce(_in.role IN (
            'key', 'response', 'regressor', 'weights', 'frequency', 'offset', 'absorbed', 'variance',
            'omega', 'decay'), false))) IS NOT true THEN 'role'
        WHEN list_bool_and(list_transform(model.inputs, lambda _in: coalesce(_in.origin IN (
            'column', 'formula', 'expression', 'fitted', 'responses'), false))) IS NOT true THEN 'origin'
        WHEN _het_stored_link(model.estimator) IS NULL
            AND list_contains(list_transform(model.inputs, lambda _in: _in.role), 'offset') THEN 'offset'
        WHEN len(model.factors) IS DISTINCT FROM len(model.terms)
            OR list_bool_or(list_transform(model.factors, lambda _pieces, _j: list_bool_or(list_transform(
                _pieces, lambda _piece: _het_names_factor(
                    model.terms[_j], model.inputs[_piece.input], _piece.level) IS NOT true))))
            THEN 'term'
    END;

-- Whether a group's estimates and errors are those of the numbers that are scored. Only the intercept
-- depends on the centre.
CREATE OR REPLACE MACRO _het_follows(estimates, std_errors, slopes, centre, combinations, squares, meat) AS
    list_bool_and(list_transform(slopes, lambda _slope, _j: CASE
        WHEN estimates[_j] IS NULL THEN true
        WHEN squares[_j] <= 0 OR combinations[_j][_j] <> 1 THEN false
        WHEN _j > 1 THEN _slope = estimates[_j]
        ELSE abs(_slope + centre[-1] - _het_dot(slopes, centre[:-2]) - estimates[1])
            <= 1e-9 * abs(estimates[1]) + 1e-13 * (abs(centre[-1]) + abs(_slope)
                + _het_reach(slopes, list_transform(centre[:-2], lambda _mean: abs(_mean))))
    END AND CASE WHEN std_errors[_j] IS NULL OR meat IS NULL THEN true ELSE list_transform(
        [list_transform(combinations, lambda _line, _i: _het_inverse(_het_sqrt(squares[_i]))
            * (_line[_j] - CASE WHEN _j = 1 THEN _het_dot(_line, centre[:-2]) ELSE 0 END))],
        lambda _along: abs(_het_sqrt(_het_form(_along, meat, _along)) - std_errors[_j])
            <= 1e-7 * std_errors[_j])[1] IS true END));

-- Whether these can be order statistics.
CREATE OR REPLACE MACRO _het_is_ordered(ranks, scores) AS coalesce(
    len(ranks) = list_count(scores) AND len(ranks) = len(scores) AND len(ranks) = list_unique(ranks)
    AND coalesce(ranks[1], 1) = 1 AND ranks = list_sort(ranks, 'ASC') AND scores = list_sort(scores, 'ASC'),
    false);

-- The description of a stored table with the keys g, unless the table cannot be trusted.
CREATE OR REPLACE MACRO _het_checked_model(stored) AS TABLE
    SELECT
        _het_unless(model, coalesce(
            complaint,
            'the stored table is damaged: its model has an unknown ' || _het_unknown_field(model))) AS model,
        has_blind, repeats
    FROM (
        SELECT any_value(model) AS model, CASE
            WHEN count(*) = 0 THEN 'the stored table has no rows, and so no model'
            WHEN max(format_version) > 3 THEN format(
                'the table has the format version {}, which is newer than the 3 that these macros '
                    || 'read; install newer ones', max(format_version))
            WHEN bool_or((format_version >= 1) IS NOT true OR model IS NULL)
                THEN 'the stored table is damaged: its format_version or its model is missing'
            WHEN count(DISTINCT hash(struct_update(model, inputs := list_transform(
                model.inputs, lambda input: hash(struct_update(input, learned := 0)))))) > 1
                THEN 'the table has rows of different models; filter it to those of one'
            WHEN bool_or(list_contains(_het_statuses(), fit_status) IS NOT true
                OR list_contains(_het_statuses(), status) IS NOT true)
                THEN 'the stored table is damaged: a status is unknown'
            WHEN bool_or(meat IS NOT NULL AND lacks_df)
                THEN 'the stored table is damaged: df is missing in a group that has a covariance'
            WHEN bool_or(model.estimator LIKE '%, calibrated' AND NOT (
                _het_is_ordered(weighing.calibration.ranks, weighing.calibration.scores)
                AND _het_is_ordered(weighing.calibration.family_ranks, weighing.calibration.family_scores)))
                THEN 'the stored table is damaged: its calibration does not have scores in the order of '
                    || 'their ranks'
            WHEN bool_or(CASE
                WHEN slopes IS NULL THEN false
                WHEN typeof(slopes) || typeof(centre) || typeof(combinations) <> 'DOUBLE[]DOUBLE[]DOUBLE[][]'
                    OR [list_count(slopes), list_count(squares), list_count(centre) - 1, len(combinations)]
                        IS DISTINCT FROM list_resize([]::BIGINT[], 4, len(model.terms))
                    OR list_count(flatten(combinations)) <> len(slopes) * len(slopes)
                    OR list_count(flatten(meat)) <> len(slopes) * len(slopes)
                    OR list_bool_or(list_transform(model.inputs, lambda input:
                        input.learned[-1] <> _het_checksum(input.learned[:-2] || slopes)))
                    THEN true
                ELSE NOT _het_follows(
                    estimates::DOUBLE[], std_errors::DOUBLE[], slopes::DOUBLE[], centre::DOUBLE[],
                    combinations::DOUBLE[][], squares::DOUBLE[], meat::DOUBLE[][])
            END) THEN 'the stored table is damaged: its numbers do not fit its terms or each other'
        END AS complaint, bool_or(blind IS NOT NULL) AS has_blind, count(*) - count(DISTINCT row(g)) AS repeats
        FROM query_table(stored));
