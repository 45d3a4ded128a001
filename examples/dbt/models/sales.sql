-- A stand-in for a source table: daily sales, whose true elasticity is -1 - store / 10.
SELECT
    i % 10 AS store,
    ['none', 'flyer', 'display'][1 + i // 10 % 3] AS promotion,
    3 + sin(i) AS price,
    exp(6 - (1 + store / 10) * ln(price) + (i // 10 % 3) / 5 + cos(i * i) / (4 * price)) AS units
FROM range(3650) AS days(i)
