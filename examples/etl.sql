-- A nightly job: partitioned Parquet in, a price elasticity for each store and product out.
--
-- Segments that cannot be estimated are set aside by status, and the job goes on. It makes its own
-- input, and writes to the working directory. etl.py is the same job in Polars. From the checkout:
--
--     cat sql/*.sql examples/etl.sql | duckdb

-- A uniform number that is the same on every run.
CREATE OR REPLACE TEMP MACRO draw(i, name) AS (md5_number(concat(name, i)) % 999983 + 0.5) / 999983;

-- Daily sales whose true elasticity is -1.5, with the faults that real ones have.
COPY (
    WITH drawn AS (
        SELECT
            i,
            1 + i % 12 AS month,
            1 + floor(40 * draw(i, 'store'))::INTEGER AS store,
            ['tea', 'coffee', 'cocoa'][1 + floor(3 * draw(i, 'sku'))::INTEGER] AS sku,
            2 + 6 * draw(i, 'price') AS price,
            draw(i, 'promo') < 0.2 AS promo,
            2.8 / price * (draw(i, 'noise') - 0.5) AS noise
        FROM range(120000) AS rows(i))
    SELECT
        month, store, sku, promo,
        CASE WHEN store = 7 AND sku = 'tea' THEN 4.99 ELSE price END AS price,  -- never changed
        CASE
            WHEN store = 12 AND sku = 'cocoa' AND price > 7.9 THEN 0  -- sold out
            WHEN i % 100 > 0  -- a hundredth of the counts are lost
                THEN round(exp(6 - 1.5 * ln(price) + 0.3 * promo::INTEGER + noise))
        END AS units
    FROM drawn
    UNION ALL
    VALUES (12, 41, 'tea', false, 3.5, 60), (12, 41, 'tea', true, 4.5, 55)  -- just opened
) TO 'sales' (FORMAT parquet, PARTITION_BY (month), OVERWRITE);

-- The job. A macro takes column names, so transforms go in a view. DuckDB 1 stops at ln(0).
CREATE OR REPLACE TEMP VIEW log_sales AS
    SELECT
        store, sku, promo,
        CASE WHEN units = 0 THEN '-infinity'::DOUBLE ELSE ln(units) END AS log_units,
        ln(price) AS log_price
    FROM read_parquet('sales/*/*.parquet', hive_partitioning = true);

CREATE OR REPLACE TEMP TABLE estimates AS
    SELECT store, sku, n_obs, status, std_error, estimate AS elasticity
    FROM het_robust_se('log_sales', 'log_units', ['log_price', 'promo'], by := ['store', 'sku'])
    WHERE term = 'log_price';

COPY (SELECT * EXCLUDE (status) FROM estimates WHERE status = 'ok') TO 'elasticities.parquet';
COPY (SELECT store, sku, n_obs, status FROM estimates WHERE status <> 'ok') TO 'set_aside.parquet';

FROM 'elasticities.parquet' LIMIT 5;
FROM 'set_aside.parquet';
