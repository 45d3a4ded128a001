WITH planned AS (
    SELECT store, 'flyer' AS promotion, 2.49 AS price, ln(price) AS log_price
    FROM (SELECT DISTINCT store FROM {{ ref('sales') }}))
SELECT store, price, exp(fitted) AS typical_units, exp(lower) AS fewest, exp(upper) AS most
FROM het_score(
    '{{ ref("demand_model") }}', 'planned', {{ regressors() }}, by := ['store'],
    "interval" := 'prediction')
