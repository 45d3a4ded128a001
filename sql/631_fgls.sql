-- Feasible GLS: model the variance, then refit by weighted least squares. What its methods share.
--
-- Each method reads `begun`. It gives `sources`, the coefficients whose residuals are weighed, with
-- iterations, pending and stuck; and for a function of z, `equations`.

CREATE OR REPLACE MACRO het_fit_fgls(
    z := NULL, variance := 'exp', method := 'two_step', max_iter := 100, tol := 1e-8
) AS MAP {
    'estimator': ['fgls'],
    'fit.z': _het_names(z),
    'fit.variance': _het_names(variance),
    'fit.method': _het_names(method),
    'fit.max_iter': _het_names(max_iter),
    'fit.tol': _het_names(tol)
};
COMMENT ON MACRO het_fit_fgls IS
    'A value for the option fit: work on the fit of het_fgls with these options.';

CREATE OR REPLACE MACRO _het_fgls_link(options) AS _het_link(
    $$
    begun AS MATERIALIZED (FROM _het_fgls_start('start', {variance}, {intercept})),
    unmoved AS (SELECT *, 1 AS iterations, false AS pending, false AS stuck FROM begun),
    $$,
    rules := MAP {
        'fit.z': 'number AS fit_z#',
        'fit.variance': 'one of exp, linear, sd, mean',
        'fit.method': 'one of two_step, iterated, ml',
        'fit.max_iter': 'a whole number, at least 1',
        'fit.tol': 'above 0'
    },
    slots := map_concat(
        MAP {
            'estimator_name': _het_string(format(
                'feasible GLS ({}, {})', options['fit.variance'][1], options['fit.method'][1])),
            'modelled': '1',
            'variance': _het_string(options['fit.variance'][1]),
            'on_mean': _het_flag(options['fit.variance'] = ['mean'])
        },
        CASE WHEN options['fit.variance'] = ['mean']
            THEN MAP {'fit_z': '[]::VARCHAR[]', 'all_fit_z_names': '[]::VARCHAR[]'} END),
    parts := MAP {
        'new weights': $$
            new_weighted AS NOT MATERIALIZED (
                FROM _het_weigh('new_numbered', 'functions', {k}, {fit_z}, {variance})),
        $$,
        'weighing': $$
            SELECT g, struct_pack(
                centre := z_origin, slopes := z_slopes, source := slopes, "least" := least_index
            ) AS weighing
            FROM functions
        $$,
        -- That of two steps is reported also where its variances are not positive, since it shows why.
        'equation': CASE WHEN options['fit.variance'] = ['mean'] THEN $$
            equation AS (
                SELECT key, n, status, [CASE WHEN sound THEN sse / (n - rank) END] AS estimates,
                    NULL::DOUBLE[] AS variances, n - 1 AS df, ['sigma2'] AS equation_terms
                FROM fit),
        $$ ELSE $$
            named_fit AS (SELECT *, _het_variance_terms({fit_z_names}, 1) AS equation_terms FROM fit),
            reported AS (
                SELECT equations.* REPLACE (
                    equations.estimated AND (fit.sound OR {fit.method} <> 'ml') AS estimated)
                FROM equations
                JOIN fit USING (g)),
            equation AS (FROM _het_equation('named_fit', 'reported', len({fit_z}), 1)),
        $$ END
    },
    complaint := coalesce(
        _het_uncountable(options['frequency'], nullif(options['fit.method'][1], 'two_step')),
        _het_mispaired(options, 'fit.variance', [['fit.z', 'optional', 'exp', 'linear', 'sd']])));

-- The stages from `sources` to `equations`, by a regression.
CREATE OR REPLACE MACRO _het_regressed_variances() AS $$
    equations AS MATERIALIZED (FROM _het_variance_regression(  -- unless on_mean
        'numbered_rows', 'sources', {k}, {fit_z}, {variance})),  -- unless on_mean
    $$;

-- The stages from there to the variance `functions` and the `weighted_fit`.
CREATE OR REPLACE MACRO _het_weighted_fit() AS $$
    functions AS MATERIALIZED (
        FROM _het_mean_functions('sources')  -- if on_mean
        FROM _het_variance_functions('sources', 'equations')  -- unless on_mean
    ),
    weighted_rows AS NOT MATERIALIZED (
        FROM _het_weigh('numbered_rows', 'functions', {k}, {fit_z}, {variance})),
    weighted_fit AS MATERIALIZED (FROM _het_refit('weighted_rows', 'start', 'functions', {k})),
    $$;

-- The stages after `fit`.
CREATE OR REPLACE MACRO _het_weighted_scores() AS $$
    sound_fit AS NOT MATERIALIZED (FROM fit WHERE sound),
    scored AS NOT MATERIALIZED (FROM _het_score('weighted_rows', 'sound_fit', {k})),
    $$;
