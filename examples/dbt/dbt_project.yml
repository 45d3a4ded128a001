# Fit a price elasticity for each store, store the fits, and score next week's prices.
#
# From this folder, with polars_het and dbt-duckdb installed:
#
#     python -m polars_het.sql | duckdb shop.duckdb
#     dbt build
name: shop
version: "1.0"
profile: shop
flags:
  send_anonymous_usage_stats: false
models:
  shop:
    +materialized: table
