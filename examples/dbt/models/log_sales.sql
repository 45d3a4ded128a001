{{ config(materialized='view') }}

SELECT store, promotion, ln(price) AS log_price, ln(units) AS log_units FROM {{ ref('sales') }}
