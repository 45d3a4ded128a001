-- The jackknife over clusters.

-- CR3: each cluster's score times (I - Q'Q)^-1. Where that is singular, one cluster alone decides a
-- direction, whose variance is unknown.
CREATE OR REPLACE MACRO _het_jackknife_meat(rows_in, k) AS TABLE
    FROM query(_het_fill($$
        WITH jackknife_rows AS NOT MATERIALIZED (
            SELECT g, cluster1, witness, {k: q# * sqrt(abs(copies)) AS u#, s# * copies AS s#,}
            FROM {rows}),
        jackknife_blocks AS (
            SELECT
                * REPLACE (list_transform(gram, lambda line, i:
                    _het_add(_het_axis({k}, i, 1), line, -1)) AS gram),
                [{k: 1e-5,}]::DOUBLE[] AS noise
            FROM _het_gram('jackknife_rows', {k},
                '[{k: sum(s#),}] AS score, _het_census(witness) AS part', 'g, cluster1')),
        jackknife_scores AS (
            SELECT g, part, alone, {k: adjusted[#] AS u#,}
            FROM (
                SELECT
                    *,
                    _het_mix(list_transform(combinations, lambda t, j:
                        _het_dot(t, score) * _het_inverse(squares[j])), combinations) AS adjusted,
                    list_filter(combinations, lambda t, j: squares[j] = 0) AS alone
                FROM _het_factorise('jackknife_blocks', {k})))
        SELECT
            g, census, gram AS meat, clusters - 1 AS df, clusters AS max_rank, blind,
            CASE WHEN clusters < 2 THEN 'too_few_clusters' END AS failure
        FROM _het_gram('jackknife_scores', {k}, '
            count(*) AS clusters,
            _het_recount(part) AS census,
            flatten(list(alone) FILTER (len(alone) > 0)) AS blind')
        $$,
        MAP {'rows': rows_in, 'k': _het_count(k)}));

CREATE OR REPLACE MACRO _het_jackknife_link(options) AS _het_link(
    $$
    meats AS (FROM _het_jackknife_meat('scored', {k})),
    $$,
    rules := MAP {'cluster': 'label AS cluster#'},
    complaint := CASE WHEN len(options['cluster']) > 1
        THEN 'CR3 is defined for one clustering; CR0 and CR1 take several' END);
