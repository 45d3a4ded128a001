-- Least squares. Its rows are scored by their key, which saves a join.

CREATE OR REPLACE MACRO _het_ols_link(options) AS _het_link($$
    fit AS NOT MATERIALIZED (FROM start),
    sound_fit AS NOT MATERIALIZED (FROM start WHERE sound),
    weighted_rows AS NOT MATERIALIZED (FROM numbered_rows),
    keyed_sound AS NOT MATERIALIZED (FROM keyed_start WHERE sound),
    scored AS NOT MATERIALIZED (FROM _het_score('model_rows', 'keyed_sound', {k})),
    $$);
