-- How the mean of a count or a share follows from its index. `link` is 'Poisson' or 'logit'.

CREATE OR REPLACE MACRO _het_mean(link, index) AS
    CASE link WHEN 'Poisson' THEN exp(index) WHEN 'logit' THEN 1 / (1 + exp(-index)) ELSE index END;

-- The slope of the mean, which is also the variance.
CREATE OR REPLACE MACRO _het_mean_slope(link, index) AS
    CASE link
        WHEN 'Poisson' THEN exp(index)
        WHEN 'logit' THEN exp(-abs(index)) / pow(1 + exp(-abs(index)), 2)
        ELSE 1
    END;

-- y less its mean, with all its digits also where that is near 1.
CREATE OR REPLACE MACRO _het_mean_residual(link, y, index) AS
    CASE WHEN link = 'logit' AND index > 0 THEN y - 1 + _het_mean(link, -index)
        ELSE y - _het_mean(link, index) END;

-- The negative log-likelihood, but for a part that only y decides.
CREATE OR REPLACE MACRO _het_loss(link, y, index) AS
    CASE link
        WHEN 'Poisson' THEN exp(index) - y * index
        ELSE ((index > 0)::INTEGER - y) * index + _het_log1p(exp(-abs(index)))
    END;
