-- Predict tomorrow's sales from the fit that day.py stored:
--     python -m polars_het.sql | duckdb job.db    (once)
--     duckdb job.db < score.sql

CREATE OR REPLACE TABLE tomorrow AS
FROM (VALUES (1, 4.0), (3, 4.0), (5, 7.5)) AS plan(store, price);

COPY (
    FROM het_score('model.parquet', 'tomorrow', ['price'], by := ['store'], "interval" := 'prediction')
) TO 'forecast.parquet';

FROM 'forecast.parquet';
