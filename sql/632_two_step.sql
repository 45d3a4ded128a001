-- Feasible GLS in two steps, from the residuals of least squares.

CREATE OR REPLACE MACRO _het_two_step_link(options) AS _het_link(
    'sources AS (FROM unmoved),' || _het_regressed_variances() || _het_weighted_fit()
    || 'fit AS NOT MATERIALIZED (FROM weighted_fit),' || _het_weighted_scores());
