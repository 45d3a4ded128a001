-- The coefficient tables of counts and shares.

CREATE OR REPLACE MACRO _het_glm_table(source, model, link, shift, max_iter, tol, covariance, level, dist)
    AS TABLE
    FROM _het_run(
        source,
        map_concat(model, covariance, MAP {
            'estimator': [link], 'offset': _het_names(shift), 'fit.max_iter': _het_names(max_iter),
            'fit.tol': _het_names(tol), 'level': _het_names(level), 'dist': _het_names(dist)
        }),
        _het_coefficient_columns(),
        _het_link($$
        coefficients AS (
            SELECT * REPLACE (list_transform(estimates, lambda b, j:
                CASE WHEN undetermined[j] IS NOT true THEN b END) AS estimates)
            FROM _het_coefficients('covaried', {k})),
        estimated AS (FROM _het_variances('coefficients')),
        result AS (FROM _het_coefficient_table('estimated', {names}, {label}, {level}, {dist}))
        $$));

CREATE OR REPLACE MACRO het_poisson(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, "offset" := NULL,
    cov := 'HC1', level := 0.95, dist := 'normal', max_iter := 100, tol := 1e-10,
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, frequency := NULL, "window" := NULL
) AS TABLE
    FROM _het_glm_table(
        source,
        _het_windowed(_het_model(y, x, "by", weights, intercept, NULL, frequency), "window"),
        'Poisson', "offset", max_iter, tol,
        _het_cov(cov, cluster, "time", lags, step, NULL, NULL),
        level,
        dist);
COMMENT ON MACRO TABLE het_poisson IS
    'Poisson pseudo-maximum likelihood, for a response of 0 or more. One row per group and term.';

CREATE OR REPLACE MACRO het_logit(
    source, y, x := [], "by" := [], weights := NULL, intercept := true, "offset" := NULL,
    cov := 'HC1', level := 0.95, dist := 'normal', max_iter := 100, tol := 1e-10,
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, frequency := NULL, "window" := NULL
) AS TABLE
    FROM _het_glm_table(
        source,
        _het_windowed(_het_model(y, x, "by", weights, intercept, NULL, frequency), "window"),
        'logit', "offset", max_iter, tol,
        _het_cov(cov, cluster, "time", lags, step, NULL, NULL),
        level,
        dist);
COMMENT ON MACRO TABLE het_logit IS
    'Logistic regression, for a Boolean or a share. One row per group and term.';
