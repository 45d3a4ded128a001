-- The choice of covariance.

CREATE OR REPLACE MACRO _het_covariance_links(options) AS
    CASE WHEN options['cov'] IS NULL THEN [] ELSE list_transform(
        [lower(array_to_string(options['cov'], ', '))],
        lambda _cov: [
            CASE
                WHEN _cov IN ('classical', 'known') THEN _cov
                WHEN regexp_full_match(_cov, 'hc[0-5]|hc4m') THEN 'hc'
                WHEN _cov IN ('cluster', 'cr0', 'cr1') THEN 'cluster'
                WHEN _cov = 'cr3' THEN 'jackknife'
                WHEN _cov IN ('newey_west', 'driscoll_kraay') THEN 'hac'
                WHEN _cov = 'cr2' THEN error(
                    'het: CR2 needs a matrix root for each cluster, and is only in Polars; CR3 is here')
                ELSE error('het: cov must be one of classical, HC0, HC1, HC2, HC3, HC4, HC4m, HC5, '
                    || 'cluster, CR0, CR1, CR3, newey_west, driscoll_kraay, known; got '
                    || _het_string(array_to_string(nullif(options['cov'], []), ', ')))
            END,
            'covaried'])[1]
    END;
