-- The covariance link, for a verb that has the option cov.
--
-- Each choice reads `scored` and `sound_fit`, and gives `meats`, as 240_sandwich.sql describes them.
-- The link here then gives `covaried`, the fit with its covariance, and the slot `label`. A verb that
-- applies the factor for a small sample itself sets the slot `corrected` to false.

-- The options of a covariance.
CREATE OR REPLACE MACRO _het_cov(cov, cluster, clock, lags, step, omega, sigma2) AS MAP {
    'cov': _het_names(cov),
    'cluster': _het_names(cluster),
    'time': _het_names(clock),
    'lags': _het_names(lags),
    'step': _het_names(step),
    'omega': _het_names(omega),
    'sigma2': _het_names(sigma2)
};

-- A covariance's label, from its name in any letter case.
CREATE OR REPLACE MACRO _het_cov_label(cov) AS
    replace(replace(replace(lower(cov), 'hc', 'HC'), 'cr1', 'cluster'), 'cr', 'CR');

CREATE OR REPLACE MACRO _het_covaried_link(options) AS _het_link(
    $$
    covaried AS (FROM _het_covariance('meats', 'fit', {k})),
    $$,
    slots := MAP {'label': _het_string(_het_cov_label(options['cov'][1])), 'corrected': 'true'},
    complaint := _het_mispaired(options, 'cov', [
        ['cluster', 'required', 'cluster', 'cr0', 'cr1', 'cr3'],
        ['time', 'required', 'newey_west', 'driscoll_kraay'],
        ['lags', 'optional', 'newey_west', 'driscoll_kraay'],
        ['step', 'optional', 'newey_west', 'driscoll_kraay'],
        ['omega', 'required', 'known'],
        ['sigma2', 'optional', 'known']]));
