-- A dbt test fails if its query has a row.
SELECT store
FROM (SELECT DISTINCT store FROM {{ ref('sales') }})
LEFT JOIN {{ ref('elasticities') }} USING (store)
LEFT JOIN {{ ref('forecast') }} USING (store)
WHERE (
    status = 'ok'
    AND abs(elasticity + 1 + store / 10) < 0.1
    AND exp(6.2 - (1 + store / 10) * ln(2.49)) BETWEEN fewest AND most) IS NOT true
