-- A fit's sums of products.

-- Sums exist for a group with too few rows, and the meat only where there are residuals.
CREATE OR REPLACE MACRO het_moments(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, fit := NULL,
    frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        _het_model(y, x, "by", weights, intercept, fit, frequency),
        'terms xtx xty yty meat n_obs status',
        _het_link($$
        summed AS (
            FROM fit WHERE sound
                OR ({modelled} = 0 AND status NOT IN ('non_finite', 'fractional_count',
                    'negative_weight'))),
        raw AS NOT MATERIALIZED (
            FROM _het_score(
                'weighted_rows', 'summed', {k}, {whitening},
                'sqrt(abs(copies)) AS repeated, {k: repeated * whitened(x#) AS u#,}
                repeated * whitened(y) AS last')),
        spread_rows AS NOT MATERIALIZED (SELECT g, {k: e * u# AS u#,} FROM raw),
        sums AS (
            SELECT
                g,
                coalesce(plain.gram, _het_identity({k}, 0)) AS xtx,
                coalesce(xty, _het_axis({k}, 1, 0)) AS xty,
                coalesce(yty, 0) AS yty,
                CASE WHEN sound AND isfinite(list_sum(flatten(spread.gram)))
                    THEN spread.gram END AS meat
            FROM summed
            LEFT JOIN _het_gram('raw', {k}, '
                [{k: sum(u# * last),}] AS xty, sum(last * last) AS yty,
                _het_census(witness) AS census'
            ) AS plain USING (g)
            LEFT JOIN _het_gram('spread_rows', {k}) AS spread USING (g)
            WHERE CASE WHEN n > 0 THEN _het_same_rows(summed.census, plain.census) ELSE true END),
        result AS (
            SELECT
                key, 1 AS place, yty, n AS n_obs, status,
                list_select(listed, places) AS terms,
                list_select(xty, places) AS xty,
                _het_block(xtx, places) AS xtx,
                _het_block(meat, places) AS meat
            FROM (SELECT *, {names} AS listed, _het_places(listed) AS places FROM fit)
            LEFT JOIN (FROM sums WHERE isfinite(list_sum(flatten(xtx)) + yty)) USING (g))
        $$));
COMMENT ON MACRO TABLE het_moments IS
    'The sums X''X, X''y, y''y and that of e^2 xx'', as lists. One row per group.';
