FROM het_store('{{ ref("log_sales") }}', 'log_units', {{ regressors() }}, by := ['store'], cov := 'HC3')
