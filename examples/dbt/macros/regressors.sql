{# One list for fitting and for scoring. #}
{% macro regressors() -%}
    ['log_price', het_category('promotion', ['none', 'flyer', 'display'])]
{%- endmacro %}
