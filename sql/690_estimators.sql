-- The choice of estimator.

CREATE OR REPLACE MACRO _het_estimator_links(options) AS
    [_het_estimator_defaults()] || CASE options['estimator'][1]
        WHEN 'ols' THEN [_het_ols_link()]
        WHEN 'gls' THEN [_het_gls_link(options), CASE
            WHEN options['fit.omega'] = ['ar1'] THEN _het_ar1_link()
            WHEN len(options['fit.period']) > 0 THEN _het_two_way_link()
            ELSE _het_random_effects_link()
        END]
        WHEN 'fgls' THEN [_het_fgls_link(options), CASE
            WHEN options['fit.method'] = ['two_step'] THEN _het_two_step_link()
            WHEN options['fit.method'] = ['iterated'] THEN _het_iterated_link()
            WHEN options['fit.variance'] = ['mean'] THEN _het_mean_likelihood_link(options)
            ELSE _het_likelihood_link()
        END]
        ELSE [_het_link(complaint := 'fit must be het_fit_gls(...) or het_fit_fgls(...)')]
    END;
