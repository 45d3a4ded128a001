-- The source's rows, with what the fit says of each.

CREATE OR REPLACE MACRO het_augment(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, prefix := '', fit := NULL,
    frequency := NULL
) AS TABLE
    FROM _het_run(
        source,
        map_concat(
            _het_model(y, x, "by", weights, intercept, fit, frequency),
            MAP {'prefix': _het_names(prefix)}),
        NULL,
        _het_link($$
        -- After gls or fgls, an exact fit has no weights.
        weighed AS (FROM fit WHERE sound OR (estimated AND {modelled} = 0)),
        influence AS (
            SELECT position, w, standard, n, rank, sound, 0 {k: + q# * q#} AS h
            FROM _het_score('weighted_rows', 'weighed', {k}, {whitening})
            JOIN weighed USING (g)),
        studentized AS (
            SELECT
                position, w, rank,
                CASE WHEN _het_is_exact(h) THEN 1 ELSE h END AS leverage,
                CASE WHEN sound AND leverage < 1
                    THEN standard * _het_sqrt((n - rank) / n / (1 - h)) END
                    AS std_residual
            FROM influence),
        result AS (
            SELECT
                position, leverage, std_residual,
                CASE WHEN estimated THEN fitted END AS fitted,
                CASE WHEN estimated AND isfinite(fitted) THEN residual END AS residual,
                std_residual * std_residual * leverage / _het_divisor((1 - leverage) * rank) AS cooks_d,
                CASE WHEN weight = 0 OR copies = 0 THEN 0 ELSE studentized.w END AS weight
            FROM _het_project('numbered_rows', 'fit', {k}, 'estimated')
            LEFT JOIN studentized USING (position))
        $$,
        slots := MAP {'ordered': '1', 'whole': '1'}),
        ending := _het_extension_text(
            '_het_source', 'given_rows',
            ['fitted', 'residual', 'leverage', 'std_residual', 'cooks_d', 'weight'], prefix));
COMMENT ON MACRO TABLE het_augment IS
    'Every row of the source, in order, with its fitted value, residual, leverage and influence.';
