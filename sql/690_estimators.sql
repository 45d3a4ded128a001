-- The choice of estimator.

CREATE OR REPLACE MACRO _het_estimator_links(options) AS
    ['estimator'] || CASE options['estimator'][1]
        WHEN 'ols' THEN ['ols']
        WHEN 'Poisson' THEN ['glm']
        WHEN 'logit' THEN ['glm']
        WHEN 'iv' THEN ['iv']
        WHEN 'gls' THEN ['gls', CASE
            WHEN options['fit.omega'] = ['ar1'] THEN 'ar1'
            WHEN len(options['fit.period']) > 0 THEN 'two_way'
            ELSE 'random_effects'
        END]
        WHEN 'fgls' THEN ['fgls', CASE
            WHEN options['fit.method'] = ['two_step'] THEN 'two_step'
            WHEN options['fit.method'] = ['iterated'] THEN 'iterated'
            WHEN options['fit.variance'] = ['mean'] THEN 'mean_likelihood'
            ELSE 'likelihood'
        END]
        ELSE error('het: fit must be het_fit_gls(...) or het_fit_fgls(...)')
    END;
