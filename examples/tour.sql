-- From test to remedy in SQL, on a table, a view over Parquet and a CTE. It makes its own data, and
-- writes shops.parquet to the working directory. From the checkout:
--
--     cat sql/*.sql examples/tour.sql | duckdb

-- A standard normal number that is the same on every run.
CREATE OR REPLACE TEMP MACRO draw(i, name) AS
    het_normal_isf((md5_number(concat(name, i)) % 999983 + 0.5) / 999983);

-- Revenue rises by 2 with each unit of area. Only in the north does its spread grow with the area.
CREATE OR REPLACE TABLE shops AS
    SELECT
        ['north', 'south'][1 + i % 2] AS region,
        2010 + i % 15 AS opened,
        exp(2 + draw(i, 'area') / 3) AS area,
        50 + 2 * area + draw(i, 'noise') * CASE region WHEN 'north' THEN exp(area / 4 - 2)
            ELSE 2 END
            AS revenue
    FROM range(1000) AS rows(i);

-- On a table: is the variance constant, and what is to be done?
SELECT region, test, p_value FROM het_bp('shops', 'revenue', ['area'], by := ['region']);
SELECT region, advice FROM het_diagnose('shops', 'revenue', ['area'], by := ['region']);

-- On a view over Parquet: errors that hold either way.
COPY shops TO 'shops.parquet';
CREATE OR REPLACE VIEW stored_shops AS FROM 'shops.parquet';
SELECT region, estimate, std_error, cov
FROM het_robust_se('stored_shops', 'revenue', ['area'], by := ['region'])
WHERE term = 'area';

-- On a CTE: weights from a fitted variance function give smaller errors. Did they cure it?
WITH north AS (FROM shops WHERE region = 'north')
SELECT estimate AS weighted_estimate, std_error, white.p_value AS white_p_value
FROM het_fgls('north', 'revenue', ['area'], method := 'ml') AS weighted,
    het_white('north', 'revenue', ['area'], fit := het_fit_fgls(method := 'ml')) AS white
WHERE term = 'area';
