-- The estimator link: from the least-squares fit to the model's own.
--
-- Each choice reads `start` and `numbered_rows`, and gives:
--     fit              a row for each group, as 220_fits.sql describes it
--     sound_fit        those of its rows that are sound
--     weighted_rows    every row, with its final weight
--     scored           the used rows of the sound groups, as _het_score describes them
-- It replaces those of the slots and parts below in which it differs from least squares.

CREATE OR REPLACE MACRO _het_estimator_link(options) AS _het_link(
    slots := MAP {
        'estimator_name': '''least squares''',
        'modelled': '0',  -- whether it models the errors, so that an exact fit has no weights
        'whitening': '''none''',  -- as _het_score takes it
        'variance': 'NULL'  -- the kind of its variance function
    },
    parts := MAP {
        -- For a prediction interval: the new rows with the weights that they would have had.
        'new weights': 'new_weighted AS NOT MATERIALIZED (FROM new_numbered),',
        -- For het_store: a query for each group's `weighing`.
        'weighing': 'SELECT 0 AS g, NULL::STRUCT(
            centre DOUBLE[], slopes DOUBLE[], source DOUBLE[], "least" DOUBLE) AS weighing',
        -- For het_variance_model: the stages up to `equation`, as _het_equation gives it.
        'equation': ''
    });
