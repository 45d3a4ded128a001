-- Tail probabilities and quantiles.
--
-- There is one formula, the upper tail of F. The square of t is F(1, df), chi-squared is df times
-- F(df, infinity), and the normal is t(infinity).

-- Degrees of freedom at which t and F equal their limits to the last digit.
CREATE OR REPLACE MACRO _het_infinite_df() AS 1e40;

-- ln Gamma(a) less Stirling's approximation to it. The series avoids a cancellation at large a.
CREATE OR REPLACE MACRO _het_stirling_error(a) AS
    CASE
        WHEN a < 30 THEN lgamma(a) - (a - 0.5) * ln(a) + a - 0.9189385332046727e0
        ELSE (1 / 12e0 - (1 / 360e0 - 1 / (1260 * a * a)) / (a * a)) / a
    END;

-- ln(1 + d), corrected for the rounding of 1 + d.
CREATE OR REPLACE MACRO _het_log1p(d) AS
    ln(1 + d) + (d - ((1 + d) - 1)) / (1 + d);

-- r - 1 - ln(r), given both r and d = r - 1 to full precision.
CREATE OR REPLACE MACRO _het_log_gap(r, d) AS
    CASE
        WHEN abs(d) < 0.01 THEN d * d * (1 / 2e0 - d * (1 / 3e0 - d * (1 / 4e0 - d * (1 / 5e0
            - d * (1 / 6e0 - d * (1 / 7e0 - d * (1 / 8e0 - d / 9)))))))
        WHEN abs(d) < 0.5 THEN d - _het_log1p(d)
        WHEN r > 0 THEN d - ln(r)
        ELSE 'infinity'::DOUBLE
    END;

-- F(df1, df2) > f as the event Beta(a, b) < x. It carries y = 1 - x and gap = a - (a + b) x,
-- which a subtraction would lose.
CREATE OR REPLACE MACRO _het_beta_point(f, df1, df2) AS
    struct_pack(
        a := df2 / 2,
        b := df1 / 2,
        x := df2 / df1 / (df2 / df1 + f),
        y := f / (df2 / df1 + f),
        gap := df2 / 2 * ((f - 1) / (df2 / df1 + f)));

-- ln(x^a y^b / B(a, b)) in saddle-point form, in which no large terms cancel.
CREATE OR REPLACE MACRO _het_log_beta_kernel(a, b, x, y, gap) AS
    ln(a * b / (a + b) / (2 * pi())) / 2
    + _het_stirling_error(a + b) - _het_stirling_error(a) - _het_stirling_error(b)
    - a * _het_log_gap(x * (1 + b / a), -gap / a)
    - b * _het_log_gap(y * (1 + a / b), gap / b);

-- The continued fraction that divides the kernel to give P(Beta(a, b) < x), from its far end.
CREATE OR REPLACE MACRO _het_fraction_to(a, b, x, gap, depth) AS
    a * (gap + 1) / (a + 1) + list_reduce(
        range(depth, 0, -1)::DOUBLE[],
        lambda _rest, _m:
            (a + _m - 1) * (a + b + _m - 1) * _m * (b - _m) * x * x
            / ((a + (2 * _m - 1)) * (a + (2 * _m - 1)))
            / (_m + _m * (b - _m) * x / (a + (2 * _m - 1))
                + (a + _m) * (gap + 1 + _m * (2 - x)) / (a + (2 * _m + 1)) + _rest),
        0::DOUBLE);

-- The fraction to 12 digits takes 14 + 8 min(a, b)^(1/3) terms, and for t fewer, away from the
-- turning point. The depths are constants because list_reduce on DuckDB 1.4 mixes up the rows
-- when its lists differ in length.
CREATE OR REPLACE MACRO _het_beta_fraction(a, b, x, gap) AS
    CASE
        WHEN least(a, b) <= 0.5 AND (x < 0.7 OR gap > 7.5) THEN _het_fraction_to(a, b, x, gap, 9)
        WHEN least(a, b) <= 0.5 THEN _het_fraction_to(a, b, x, gap, 20)
        WHEN least(a, b) <= 1e4 THEN _het_fraction_to(a, b, x, gap, 190)
        WHEN least(a, b) <= 1e10 THEN _het_fraction_to(a, b, x, gap, 17300)
    END;

-- The fraction converges fast only in a tail, so short of one it is given the other tail.
CREATE OR REPLACE MACRO _het_beta_side(p) AS
    CASE
        WHEN p.gap > 2.5 * (p.x - p.y)
            THEN struct_pack(a := p.a, b := p.b, x := p.x, y := p.y, gap := p.gap, other := false)
        ELSE struct_pack(a := p.b, b := p.a, x := p.y, y := p.x, gap := -p.gap, other := true)
    END;

-- The side for P(F > f), in a list of one.
CREATE OR REPLACE MACRO _het_f_side(f, df1, df2) AS
    list_transform([_het_beta_point(f, df1, df2)], lambda _point: _het_beta_side(_point));

-- P(F > f), for a finite f > 0 and valid degrees of freedom.
CREATE OR REPLACE MACRO _het_f_tail(f, df1, df2) AS
    list_transform(_het_f_side(f, df1, df2), lambda _s:
        _s.other::DOUBLE + CASE WHEN _s.other THEN -1 ELSE 1 END
        * exp(_het_log_beta_kernel(_s.a, _s.b, _s.x, _s.y, _s.gap))
        / _het_beta_fraction(_s.a, _s.b, _s.x, _s.gap))[1];

CREATE OR REPLACE MACRO het_f_sf(f, df1, df2) AS
    list_transform(
        [struct_pack(value := f::DOUBLE, top := df1::DOUBLE, bottom := df2::DOUBLE)],
        lambda _f: CASE
            WHEN isnan(_f.value + _f.top + _f.bottom) OR _f.top <= 0 OR _f.bottom <= 0 THEN NULL
            WHEN _f.value + _f.top + _f.bottom IS NULL OR isinf(_f.top) THEN NULL
            WHEN _f.value <= 0 THEN 1
            WHEN isinf(_f.value) THEN 0
            ELSE _het_f_tail(_f.value, _f.top, least(_f.bottom, _het_infinite_df()))
        END)[1];
COMMENT ON MACRO het_f_sf IS 'P(F > f) for the F distribution on df1 and df2 degrees of freedom.';

CREATE OR REPLACE MACRO het_chi2_sf(x, df) AS
    het_f_sf(x::DOUBLE / _het_divisor(df), df, _het_infinite_df());
COMMENT ON MACRO het_chi2_sf IS 'P(X > x) for the chi-squared distribution.';

-- Beyond 1e100 the square would overflow, and the tail is a pure power of t.
CREATE OR REPLACE MACRO het_t_sf(t, df) AS
    list_transform([struct_pack(value := t::DOUBLE, freedom := df::DOUBLE)], lambda _t:
        (_t.value < 0)::DOUBLE + CASE WHEN _t.value < 0 THEN -0.5 ELSE 0.5 END
        * het_f_sf(pow(least(abs(_t.value), 1e100), 2), 1, _t.freedom)
        * CASE
            WHEN isnan(_t.value) THEN NULL
            ELSE pow(1e100 / greatest(abs(_t.value), 1e100), _t.freedom)
        END)[1];
COMMENT ON MACRO het_t_sf IS 'P(T > t) for Student''s t distribution.';

CREATE OR REPLACE MACRO het_normal_sf(z) AS
    het_t_sf(z, _het_infinite_df());
COMMENT ON MACRO het_normal_sf IS 'P(Z > z) for the standard normal distribution.';

-- ln of a first guess at the t with upper tail p < 1/2: the square of the normal quantile from
-- ln(4p(1 - p)), stretched by z^2 = df ln(1 + t^2 / df).
CREATE OR REPLACE MACRO _het_t_guess(p, df) AS
    list_transform(
        list_transform(
            [CASE WHEN p < 0.25 THEN -ln(4 * p * (1 - p)) ELSE -_het_log1p(-pow(1 - 2 * p, 2)) END],
            lambda _l: _l * (pi() / 2 + 0.15 * _l) / (1 + 0.075 * _l) / df * (1 + 0.5 / df)),
        lambda _u: (ln(df) + CASE WHEN _u < 1e-3 THEN ln(_u) ELSE _u + ln(1 - exp(-_u)) END) / 2
    )[1];

-- _het_log_beta_kernel for the square of t, where b = 1/2 makes it short: t times the density of T.
CREATE OR REPLACE MACRO _het_log_t_kernel(square, df) AS
    ln(square / (2 * pi()) / (1 + square / df)) / 2 - df / 2 * _het_log1p(square / df) + CASE
        WHEN df < 60 THEN lgamma(df / 2 + 0.5) - lgamma(df / 2) - ln(df / 2) / 2
        ELSE (-1 / 4e0 + (1 / 24e0 - 1 / (20 * df * df)) / (df * df)) / df
    END;

-- From the square of t: ln P(|T| > t), and ln of the kernel.
CREATE OR REPLACE MACRO _het_log_t_tail(square, df) AS
    list_transform(
        list_transform(_het_f_side(square, 1e0, df), lambda _s: [
            _het_log_t_kernel(square, df),
            _het_fraction_to(_s.a, _s.b, _s.x, _s.gap, 20),
            _s.other::DOUBLE]),
        lambda _p: [
            CASE WHEN _p[3] = 1 THEN _het_log1p(-exp(_p[1]) / _p[2]) ELSE _p[1] - ln(_p[2]) END,
            _p[1]]
    )[1];

-- The t with upper tail p < 1/2, by Newton's method on ln p against ln t. Past
-- t = exp(230) the curve is a line.
CREATE OR REPLACE MACRO _het_t_root(p, df) AS
    exp(list_reduce(
        range(5)::DOUBLE[],
        lambda _log_t, _round: list_transform(
            list_transform([exp(2 * least(_log_t, 230))], lambda _t2: _het_log_t_tail(_t2, df)),
            lambda _now:
                least(_log_t, 230) + (_now[1] - ln(2 * p)) * exp(_now[1] - _now[2]) / 2)[1],
        _het_t_guess(p, df)));

CREATE OR REPLACE MACRO het_t_isf(p, df) AS
    list_transform([struct_pack(tail := p::DOUBLE, freedom := df::DOUBLE)], lambda _q:
        CASE
            WHEN _q.tail = 0.5 AND _q.freedom > 0 THEN 0
            WHEN _q.tail > 0 AND _q.tail < 1 AND _q.freedom > 0 AND NOT isnan(_q.freedom)
                THEN sign(0.5 - _q.tail) * _het_t_root(
                    least(_q.tail, 1 - _q.tail), least(_q.freedom, _het_infinite_df()))
        END)[1];
COMMENT ON MACRO het_t_isf IS 'The t with P(T > t) = p, for Student''s t distribution.';

CREATE OR REPLACE MACRO het_normal_isf(p) AS
    het_t_isf(p, _het_infinite_df());
COMMENT ON MACRO het_normal_isf IS 'The z with P(Z > z) = p, for the standard normal distribution.';

-- Adds `above` and `below`, P(F > f) and P(F < f), to rows with the columns f, df1 and df2. This
-- is het_f_sf with a column for each step, which is several times as fast on many rows.
CREATE OR REPLACE MACRO _het_with_tails(rows_in) AS TABLE
    WITH _het_pointed AS (
        SELECT
            * EXCLUDE (f, df1, df2),
            CASE WHEN f BETWEEN 0 AND 1e300 AND df1 > 0 AND df2 > 0
                THEN _het_beta_point(f, df1::DOUBLE, least(df2::DOUBLE, _het_infinite_df()))
            END AS point
        FROM query_table(rows_in)),
    _het_sided AS (
        SELECT * EXCLUDE (point), unnest(_het_beta_side(point))
        FROM _het_pointed),
    _het_tailed AS (
        SELECT
            * EXCLUDE (a, b, x, y, gap),
            exp(_het_log_beta_kernel(a, b, x, y, gap)) / _het_beta_fraction(a, b, x, gap) AS tail
        FROM _het_sided)
    SELECT
        * EXCLUDE (other, tail),
        CASE WHEN other THEN 1 - tail ELSE tail END AS above,
        CASE WHEN other THEN tail ELSE 1 - tail END AS below
    FROM _het_tailed;

-- Adds `p_value`, P(|T| > |statistic|), to rows with the columns statistic and df.
CREATE OR REPLACE MACRO _het_with_t_tails(rows_in) AS TABLE
    SELECT
        * EXCLUDE (square, bounded, a, b, x, gap, other, tail),
        CASE WHEN other THEN 1 - tail ELSE tail END AS p_value
    FROM (
        SELECT *, exp(_het_log_t_kernel(square, bounded)) / CASE
            WHEN x < 0.7 OR gap > 7.5 THEN _het_fraction_to(a, b, x, gap, 9)
            ELSE _het_fraction_to(a, b, x, gap, 20)
        END AS tail
        FROM (
            SELECT
                * EXCLUDE (x),
                gap_above <= 2.5 * (2 * x - 1) AS other,
                CASE WHEN other THEN 0.5 ELSE bounded / 2 END AS a,
                CASE WHEN other THEN bounded / 2 ELSE 0.5 END AS b,
                CASE WHEN other THEN square / (bounded + square) ELSE x END AS x,
                CASE WHEN other THEN -gap_above ELSE gap_above END AS gap
            FROM (
                SELECT
                    *,
                    CASE WHEN abs(statistic) <= 1e150 THEN statistic * statistic + 1e-300 END
                        AS square,
                    CASE WHEN df > 0 THEN least(df, _het_infinite_df()) END AS bounded,
                    bounded / (bounded + square) AS x,
                    x / 2 * (square - 1) AS gap_above
                FROM query_table(rows_in))));
