-- The prediction intervals of a calibrated fit. `c` is the field `calibration` of its `weighing`.

-- The score of this rank. Between two that were kept, it is linear in the rank.
CREATE OR REPLACE MACRO _het_order_statistic(ranks, scores, place) AS
    list_transform([len(list_filter(ranks, lambda _kept: _kept < place)) + 1], lambda _next:
        scores[_next] - CASE WHEN _next = 1 THEN 0 ELSE (scores[_next] - scores[_next - 1])
            * (ranks[_next] - place) / (ranks[_next] - ranks[_next - 1]) END)[1];

-- The rank of an interval's lower end among so many scores. It is 0 if they are too few.
CREATE OR REPLACE MACRO _het_outer_rank(size, level) AS
    floor((size + 1) * (1 - level::DOUBLE) / 2 + 1e-9);

CREATE OR REPLACE MACRO _het_outer_scores(ranks, scores, level) AS
    list_transform([_het_outer_rank(ranks[-1], level)], lambda _outer: CASE WHEN _outer > 0 THEN
        list_transform([_outer, ranks[-1] + 1 - _outer], lambda _place:
            _het_order_statistic(ranks, scores, _place)) END)[1];

-- The t that is about as rare as a normal deviate (Wallace 1959).
CREATE OR REPLACE MACRO _het_as_t(deviate, df) AS
    list_transform([pow(deviate * (8 * df + 3) / (8 * df + 1), 2) / (2 * df)], lambda _half:
        sign(deviate) * sqrt(2 * df * exp(_half) * sinh(_half)))[1];

-- The scores at an interval's ends: the group's own, or its family's deviates as a t of its df.
-- `most` is the size of the largest family.
CREATE OR REPLACE MACRO _het_calibrated_ends(c, level, most) AS _het_unless(
    list_transform(
        coalesce(
            _het_outer_scores(c.ranks, c.scores, level),
            list_transform(_het_outer_scores(c.family_ranks, c.family_scores, level), lambda _normal:
                _het_as_t(_normal, c.df))),
        lambda _end, _side: _end + (2 * _side - 3) * 1e-12 * (1 + abs(_end))),
    CASE WHEN _het_outer_rank(most, level) = 0 THEN 'a calibrated interval of this level needs more '
        || 'than the ' || most || ' scores of the largest family; lower level, or calibrate on more rows'
    END);

-- An inverse variance, within the range that a calibrated fit saw.
CREATE OR REPLACE MACRO _het_held_precision(inverse, c) AS
    list_transform([inverse], lambda _own: CASE
        WHEN isnan(_own) THEN _own
        WHEN (_own < 0 AND c.low > 0) OR _own * c.low > 1 THEN 1 / c.low
        WHEN _own * c.high < 1 THEN 1 / c.high
        ELSE _own
    END)[1];

-- The ends of a row's interval, from its index and the variance of its error at a mean of 1 or
-- with no link. `leverage` is q.q, or with absorbed effects their share of the variance.
CREATE OR REPLACE MACRO _het_calibrated_interval(estimator, index, noise, leverage, ends) AS
    CASE
        WHEN noise > 0 AND _het_stored_link(estimator) IS NULL
            THEN list_transform(ends, lambda _end: index + _end * _het_sqrt(noise + leverage))
        WHEN noise > 0 AND index IS NOT NULL THEN list_transform(ends, lambda _end: greatest(
            0, exp(index) + _end * sqrt(noise) * exp(index / 2
                * coalesce(TRY_CAST(regexp_extract(estimator, 'power=([0-9.]+)', 1) AS DOUBLE), 1))))
    END;
