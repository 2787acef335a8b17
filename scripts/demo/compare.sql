-- Aim at 64 bins with a little slack, but let the largest file fit.
CREATE TABLE goal AS SELECT greatest(ceil(sum(size) / 64 * 1.01), max(size), 1) AS capacity FROM files;
SELECT count(size) AS files,
       count(*) - count(size) AS directories,
       pg_size_pretty(sum(size)) AS total,
       (TABLE goal) AS capacity
FROM files \gset
SELECT pg_size_pretty(:capacity::numeric) AS pretty_capacity,
       report->>'min_bins' AS min_bins,
       report->>'lower_bound' AS lower_bound
FROM sbp_report('files', 'size', :capacity) report \gset

CREATE TABLE hashed AS
SELECT *, CASE WHEN size IS NOT NULL THEN 1 + abs(hashint8(id)::bigint) % :min_bins END AS bin_id FROM files;

\echo
\echo :dir: :files files in :directories directories, :total, packed into bins of :pretty_capacity
\echo
\pset footer off

WITH scores (position, method, bins, dispersal) AS (
    SELECT 0, 'hashing', count(DISTINCT bin_id), sbp_dispersal(id, parent_id, bin_id) FROM hashed
    UNION ALL
    SELECT a.position, a.algo, s.*
    FROM unnest(ARRAY['ffd', 'simple', 'approx', 'auto']) WITH ORDINALITY a (algo, position),
         LATERAL (SELECT count(DISTINCT p.bin_id), sbp_dispersal(f.id, f.parent_id, p.bin_id)
                  FROM files f
                  LEFT JOIN sbp_partition('files', 'size', :capacity, a.algo) p ON p.leaf_id = f.id) s
    UNION ALL
    SELECT 5, 'lower bound', :min_bins, :lower_bound
)
SELECT method, bins, dispersal, dispersal - :lower_bound AS "above the bound"
FROM scores
ORDER BY position;

\echo 'Dispersal: the bins that hold a directory''s files, summed over all directories. Lower is better.'
\echo 'Hashing ignores the capacity; the other methods and the bound respect it.'
