-- The result tables. A verb's last stage has the group's `key`, the row's `place` in its group, and
-- the table's columns.

CREATE OR REPLACE MACRO _het_coefficient_columns() AS
    'term estimate std_error statistic p_value conf_low conf_high df n_obs cov status';

CREATE OR REPLACE MACRO _het_test_columns() AS
    'test statistic distribution df df_denom p_value n_obs status';

-- The name of a `by` column in a result. It gets the suffix _by if the result has that name too.
CREATE OR REPLACE MACRO _het_key_name(name, keys, columns) AS
    CASE WHEN list_contains(columns, lower(name)) THEN list_filter(
        list_transform(range(1, len(keys) + 1), lambda _times: name || repeat('_by', _times)),
        lambda _candidate:
            NOT list_contains(
                list_transform(keys, lambda _taken: lower(_taken)), lower(_candidate)))[1]
    ELSE name END;

-- A column of a result with its type. A number is never NaN or infinite, unless it is `stored`.
CREATE OR REPLACE MACRO _het_typed(name, stored) AS
    replace(
        CASE
            WHEN name IN ('n_obs', 'n_dropped', 'iterations', 'format_version', 'rank', 'n_groups')
                THEN 'result.#::BIGINT'
            WHEN stored OR name IN ('terms', 'xtx', 'xty', 'meat') THEN 'result.#'
            WHEN name IN ('term', 'other_term', 'test', 'distribution', 'cov', 'advice', 'status')
                THEN 'result.#::VARCHAR'
            ELSE '_het_finite(result.#::DOUBLE)'
        END || ' AS #',
        '#', name);

-- The text that selects a table's columns from `result`, after the keys. It is sorted by them,
-- unless it has a rank.
CREATE OR REPLACE MACRO _het_table_text(keys, columns) AS concat(
    'SELECT ',
    _het_join(
        list_transform(keys, lambda _by, _rank: concat(
            'result.key', CASE WHEN len(keys) > 1 THEN '.key' || _rank END,
            ' AS ', _het_name(_het_key_name(_by, keys, columns))))
        || list_transform(columns, lambda _column: 
            _het_typed(_column, list_contains(columns, 'format_version'))),
        ', '),
    ' FROM result ORDER BY ',
    CASE WHEN columns[1] <> 'rank' THEN _het_repeat('# ASC NULLS LAST, ', len(keys)) END,
    'result.place ASC');

-- Adds `critical`, the t for which P(|T| < t) = level, solved once for each distinct df.
CREATE OR REPLACE MACRO _het_with_critical(rows_in, level) AS TABLE
    SELECT each_row.*, critical
    FROM query_table(rows_in) AS each_row
    LEFT JOIN (
        SELECT df, _het_t_root(tail, bounded) AS critical
        FROM (
            SELECT DISTINCT df, least(df, _het_infinite_df()) AS bounded,
                (1 - level::DOUBLE) / 2 AS tail
            FROM query_table(rows_in)
            WHERE df > 0)
    ) USING (df);

-- The degrees of freedom that inference uses.
CREATE OR REPLACE MACRO _het_df(df, dist) AS
    CASE WHEN dist = 'normal' THEN 'infinity'::DOUBLE ELSE df END;

-- A coefficient table, from a row per group with `estimates`, `variances`, df, n and status.
-- `names` has NULL for a column that is no term of the group.
CREATE OR REPLACE MACRO _het_coefficient_table(estimated, names, label, level, dist) AS TABLE
    WITH _het_groups AS MATERIALIZED (
        SELECT key, n, status, estimates, variances, _het_df(df, dist) AS df, names AS listed
        FROM query_table(estimated)),
    _het_cells AS (
        SELECT
            * EXCLUDE (estimates, variances, listed),
            _het_finite(estimates[place]) AS estimate,
            CASE WHEN isfinite(estimates[place]) THEN _het_finite(_het_sqrt(variances[place])) END
                AS std_error
        FROM (
            SELECT *, unnest(listed) AS term, unnest(range(1, len(listed) + 1)) AS place
            FROM _het_with_critical('_het_groups', level))
        WHERE term IS NOT NULL),
    _het_ratios AS (
        SELECT *, estimate / std_error AS statistic FROM _het_cells)
    SELECT
        key, place, term, estimate, std_error, statistic, p_value,
        estimate - critical * std_error AS conf_low,
        estimate + critical * std_error AS conf_high,
        CASE WHEN std_error IS NOT NULL THEN df END AS df,
        n AS n_obs,
        label AS cov,
        status
    FROM _het_with_t_tails('_het_ratios');

-- A test table, from a row per group with statistic, distribution, df, df_denom, n and status.
-- A t statistic is two-sided as it is, and so is the normal one, Durbin-Watson's N(2, 4 / n).
CREATE OR REPLACE MACRO _het_test_table(outcomes, label, alternative := 'increasing') AS TABLE
    WITH _het_as_f AS (
        SELECT
            key, n, status, distribution, df, df_denom,
            _het_finite(statistic) AS statistic,
            CASE distribution
                WHEN 'F' THEN statistic
                WHEN 'chi2' THEN statistic / _het_divisor(df)
                WHEN 't' THEN statistic * statistic
                ELSE (statistic - 2) * (statistic - 2) * n / 4
            END AS f,
            CASE WHEN distribution IN ('F', 'chi2') THEN df ELSE 1 END AS df1,
            CASE distribution WHEN 'F' THEN df_denom WHEN 't' THEN df
                ELSE 'infinity'::DOUBLE END AS df2
        FROM query_table(outcomes))
    SELECT
        key, 1 AS place, label AS test, statistic, distribution,
        CASE WHEN statistic IS NOT NULL THEN df END AS df,
        CASE WHEN statistic IS NOT NULL AND distribution = 'F' THEN df_denom END AS df_denom,
        CASE alternative
            WHEN 'increasing' THEN above
            WHEN 'decreasing' THEN below
            ELSE 2 * least(above, below)
        END AS p_value,
        n AS n_obs,
        status
    FROM _het_with_tails('_het_as_f');

-- The fits with a test's `sums`, which have a `census`, a `statistic` and a `failure`.
CREATE OR REPLACE MACRO _het_outcomes(fits, sums) AS TABLE
    SELECT
        fit.key,
        fit.n,
        _het_worst(fit.status, failure) AS status,
        summed.* EXCLUDE (g, census, failure)
            REPLACE (CASE WHEN failure IS NULL THEN statistic END AS statistic)
    FROM query_table(fits) AS fit
    LEFT JOIN query_table(sums) AS summed USING (g)
    WHERE CASE WHEN fit.sound THEN _het_same_rows(fit.census, summed.census) ELSE true END;
