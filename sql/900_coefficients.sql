-- The verbs that give a coefficient table of the model.

CREATE OR REPLACE MACRO _het_fit_table(source, model, covariance, level, dist) AS TABLE
    FROM _het_run(
        source,
        map_concat(model, covariance, MAP {'level': _het_names(level), 'dist': _het_names(dist)}),
        _het_coefficient_columns(),
        _het_link($$
        coefficients AS (FROM _het_coefficients('covaried', {k})),
        estimated AS (FROM _het_variances('coefficients')),
        result AS (FROM _het_coefficient_table('estimated', {names}, {label}, {level}, {dist}))
        $$));

CREATE OR REPLACE MACRO het_ols(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    cov := 'classical', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_fit_table(
        source,
        _het_arranged(_het_model(y, x, "by", weights, intercept, NULL, frequency), absorb, "window"),
        _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
        level,
        dist);
COMMENT ON MACRO TABLE het_ols IS 'Least squares in each group. One row per group and term.';

CREATE OR REPLACE MACRO het_wls(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    cov := 'classical', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_fit_table(
        source,
        _het_unless(
            _het_arranged(_het_model(y, x, "by", weights, intercept, NULL, frequency), absorb, "window"),
            CASE WHEN len(_het_names(weights) || _het_names(frequency)) = 0 THEN
                'het_wls needs weights, proportional to 1/variance; to estimate them, use het_fgls'
            END),
        _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
        level,
        dist);
COMMENT ON MACRO TABLE het_wls IS
    'Weighted least squares, with weights proportional to 1/variance. One row per group and term.';

CREATE OR REPLACE MACRO het_robust_se(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    cov := 'HC3', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    fit := NULL, frequency := NULL, absorb := NULL, "window" := NULL
) AS TABLE
    FROM _het_fit_table(
        source,
        _het_arranged(_het_model(y, x, "by", weights, intercept, fit, frequency), absorb, "window"),
        _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
        level,
        dist);
COMMENT ON MACRO TABLE het_robust_se IS
    'Least squares with robust errors, HC3 by default. One row per group and term.';

-- One `time` serves both the AR(1) errors and a covariance over time. With random effects it is that
-- covariance's, and otherwise the second component's.
CREATE OR REPLACE MACRO het_gls(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    omega := NULL, "time" := NULL, unit := NULL, rho := NULL,
    cov := 'classical', level := 0.95, dist := 't', cluster := NULL, lags := NULL, step := NULL,
    frequency := NULL
) AS TABLE
    FROM _het_fit_table(
        source,
        _het_model(y, x, "by", weights, intercept, het_fit_gls(
            omega,
            CASE WHEN omega::VARCHAR = 'ar1'
                OR lower(cov::VARCHAR) NOT IN ('newey_west', 'driscoll_kraay') THEN "time" END,
            unit, rho), frequency),
        _het_cov(
            cov,
            cluster,
            CASE WHEN lower(cov::VARCHAR) IN ('newey_west', 'driscoll_kraay') THEN "time" END,
            lags, step, NULL, NULL),
        level,
        dist);
COMMENT ON MACRO TABLE het_gls IS
    'Generalised least squares for AR(1) errors or random effects. One row per group and term.';

CREATE OR REPLACE MACRO het_fgls(
    source, y, x := [], "by" := [], weights := NULL, intercept := true,
    z := NULL, variance := 'exp', method := 'two_step', max_iter := 100, tol := 1e-8,
    cov := 'classical', level := 0.95, dist := 't',
    cluster := NULL, "time" := NULL, lags := NULL, step := NULL, omega := NULL, sigma2 := NULL,
    frequency := NULL
) AS TABLE
    FROM _het_fit_table(
        source,
        _het_model(
            y, x, "by", weights, intercept, het_fit_fgls(z, variance, method, max_iter, tol), frequency),
        _het_cov(cov, cluster, "time", lags, step, omega, sigma2),
        level,
        dist);
COMMENT ON MACRO TABLE het_fgls IS
    'Feasible GLS: estimate a variance function and weight by it. One row per group and term.';
