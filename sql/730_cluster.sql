-- Clustered errors, CR0 and CR1, in one way or several.

-- The sum of ss' over the G clusters, times G / (G - 1) * (n - 1) / (n - k). Several columns
-- combine by inclusion-exclusion: each subset is a way to cluster, and an even one is subtracted.
-- CR0 is not `corrected` by either factor.
CREATE OR REPLACE MACRO _het_cluster_meat(rows_in, fits, k, ways, corrected := true) AS TABLE
    FROM query(_het_fill($$
        WITH cluster_scores AS (
            SELECT
                g,
                grouping({ways: cluster#,} g) // 2 AS way,
                {k: sum(s# * copies) AS u#,}
                _het_census(witness) AS part
            FROM {rows}
            GROUP BY GROUPING SETS ({subsets})),
        cluster_ways AS (
            SELECT *, {ways} - bit_count(way) AS width
            FROM _het_gram(
                'cluster_scores', {k}, 'count(*) AS clusters, _het_recount(part) AS census',
                'g, way')),
        cluster_groups AS (
            SELECT
                g,
                any_value(census) AS census,
                list(gram ORDER BY way ASC) AS grams,
                list(
                    pow(-1, width + 1) * pow(clusters::DOUBLE / greatest(clusters - 1, 1), {corrected})
                    ORDER BY way ASC) AS factors,
                min(clusters) FILTER (width = 1) - 1 AS df,
                sum(clusters - 1) FILTER (width = 1) AS max_rank
            FROM cluster_ways
            GROUP BY g)
        SELECT
            g, sums.census, df, max_rank,
            list_transform(grams[1], lambda line, i: _het_scale(
                _het_mix(factors, list_transform(grams, lambda gram: gram[i])),
                pow((n - 1) / (n - rank + nested), {corrected}))) AS meat,
            _het_mix(
                list_transform(factors, lambda factor: abs(factor)),
                list_transform(grams, lambda gram: _het_diagonal(gram))) AS gross,
            CASE WHEN df < 1 THEN 'too_few_clusters' END AS failure
        FROM cluster_groups AS sums
        JOIN {fits} USING (g)
        $$,
        MAP {
            'rows': rows_in,
            'fits': fits,
            'k': _het_count(k),
            'ways': _het_count(ways),
            'corrected': _het_count(corrected),
            'subsets': _het_join(
                list_transform(range(1, 1 << ways), lambda _subset: '(g' || _het_join(
                    list_transform(range(ways), lambda _bit:
                        CASE WHEN (_subset >> _bit) & 1 = 1 THEN ', cluster' || _bit + 1 END),
                    '') || ')'),
                ', ')
        }));

CREATE OR REPLACE MACRO _het_cluster_link(options) AS _het_link(
    $$
    meats AS (FROM _het_cluster_meat(
        'scored', 'sound_fit', {k}, len({all cluster}), {corrected} AND {label} <> 'CR0')),
    $$,
    rules := MAP {'cluster': 'label AS cluster#'});
