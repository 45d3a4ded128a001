-- Generalised least squares: what its kinds of errors share.
--
-- Each kind gives `errors`, as _het_refit takes them, with the `estimates` of its parameters. Their
-- names are its slot `parameters`.

CREATE OR REPLACE MACRO het_fit_gls(omega, "time" := NULL, unit := NULL, rho := NULL) AS MAP {
    'estimator': ['gls'],
    'fit.omega': _het_names(omega),
    CASE WHEN omega::VARCHAR = 'random_effects' THEN 'fit.period' ELSE 'fit.time' END:
        _het_names("time"),
    'fit.unit': _het_names(unit),
    'fit.rho': _het_names(rho)
};
COMMENT ON MACRO het_fit_gls IS
    'A value for the option fit: work on the fit of het_gls with these options.';

CREATE OR REPLACE MACRO _het_gls_link(options) AS _het_link(
    rules := MAP {'fit.omega': 'one of ar1, random_effects'},
    slots := MAP {'modelled': '1', 'whitening': _het_string(options['fit.omega'][1])},
    parts := MAP {'equation': $$
        equation AS (
            SELECT key, n, status, estimates, NULL::DOUBLE[] AS variances, n - 1 AS df,
                {parameters} AS equation_terms
            FROM fit LEFT JOIN errors USING (g)),
        $$},
    complaint := coalesce(
        CASE WHEN lower(options['cov'][1]) = 'known'
            THEN 'cov := ''known'' has no meaning after gls, which has its own omega' END,
        _het_uncountable(options['frequency'], 'gls'),
        _het_mispaired(options, 'fit.omega', [
            ['fit.time', 'required', 'ar1'],
            ['fit.rho', 'optional', 'ar1'],
            ['fit.unit', 'required', 'random_effects'],
            ['fit.period', 'optional', 'random_effects']])));

-- The stages from `errors` on, for those that whitening takes out.
CREATE OR REPLACE MACRO _het_whitened() AS $$
    fit AS MATERIALIZED (FROM _het_refit('numbered_rows', 'start', 'errors', {k}, {whitening})),
    sound_fit AS NOT MATERIALIZED (FROM fit WHERE sound),
    weighted_rows AS NOT MATERIALIZED (FROM numbered_rows),
    scored AS MATERIALIZED (FROM _het_score('weighted_rows', 'sound_fit', {k}, {whitening})),
    $$;
