SELECT store, estimate AS elasticity, conf_low, conf_high, status
FROM het_robust_se('{{ ref("log_sales") }}', 'log_units', {{ regressors() }}, by := ['store'])
WHERE term = 'log_price'
