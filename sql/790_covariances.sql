-- The choice of covariance.

CREATE OR REPLACE MACRO _het_covariance_links(options) AS
    CASE WHEN options['cov'] IS NULL THEN [] ELSE list_transform(
        [CASE WHEN len(options['cov']) = 1 THEN _het_cov_label(options['cov'][1]) END],
        lambda _label: [
            CASE
                WHEN _label = 'classical' THEN _het_classical_link()
                WHEN _label IN ('HC0', 'HC1', 'HC2', 'HC3', 'HC4', 'HC4m', 'HC5') THEN _het_hc_link()
                WHEN _label IN ('cluster', 'CR0') THEN _het_cluster_link()
                WHEN _label = 'CR3' THEN _het_jackknife_link(options)
                WHEN _label IN ('newey_west', 'driscoll_kraay') THEN _het_hac_link(options)
                WHEN _label = 'known' THEN _het_known_link()
                WHEN _label = 'CR2' THEN _het_link(complaint :=
                    'CR2 needs a matrix root for each cluster, and is only in Polars; CR3 is here')
                ELSE _het_link(complaint := 'cov must be one of classical, HC0, HC1, HC2, HC3, HC4, '
                    || 'HC4m, HC5, cluster, CR0, CR1, CR3, newey_west, driscoll_kraay, known; got '
                    || _het_string(array_to_string(nullif(options['cov'], []), ', ')))
            END,
            _het_covaried_link(options, _label)])[1]
    END;
