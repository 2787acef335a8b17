SET client_min_messages = warning;
CREATE TABLESPACE disk1 LOCATION :'disk1';
CREATE TABLESPACE disk2 LOCATION :'disk2';

CREATE TABLE folders AS SELECT id, parent_id, name FROM files WHERE size IS NULL;
ALTER TABLE folders ADD PRIMARY KEY (id), ADD FOREIGN KEY (parent_id) REFERENCES folders;
CREATE TABLE documents AS SELECT id, parent_id AS folder_id, size, name FROM files WHERE size IS NOT NULL
ORDER BY md5(id::text);  -- as if they had arrived over time
CREATE INDEX ON documents (folder_id);
ALTER TABLE documents ADD PRIMARY KEY (id), ADD FOREIGN KEY (folder_id) REFERENCES folders;
ANALYZE folders, documents;

-- The folder that has nearest to a twentieth of the files, and the query that an application has for it.
WITH RECURSIVE under (top, id) AS (
    SELECT id, id FROM folders UNION ALL SELECT top, f.id FROM folders f JOIN under ON f.parent_id = under.id),
chosen AS (
    SELECT top FROM under JOIN documents ON folder_id = under.id
    GROUP BY top ORDER BY abs(count(*) - (SELECT count(*) FROM documents) / 20), top LIMIT 1)
SELECT (SELECT name FROM folders WHERE id = top) AS folder, count(*) AS folders,
       format('SELECT count(*), sum(size) FROM documents WHERE folder_id IN (%s)', string_agg(id::text, ', ')) AS query
FROM under JOIN chosen USING (top) GROUP BY top \gset

CREATE FUNCTION measured(query text, OUT files bigint, OUT bytes text, OUT "pages read" bigint) LANGUAGE plpgsql AS $$
DECLARE
    plan jsonb;
    total numeric;
BEGIN
    EXECUTE query INTO files, total;
    EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) ' || query INTO plan;
    bytes := pg_size_pretty(total);
    "pages read" := (plan #> '{0,Plan,Shared Hit Blocks}')::bigint + (plan #> '{0,Plan,Shared Read Blocks}')::bigint;
END $$;
CREATE TABLE before AS SELECT * FROM measured(:'query');

-- About six bins, but the largest file must fit.
SELECT greatest(ceil(sum(size) / 5), max(size), 1) AS capacity FROM documents \gset

\echo
\echo 'A layout keeps the same files, as table documents, in partitions over two tablespaces:'
\echo
\o /dev/null
\set ECHO queries
SELECT sbp_convert_table('documents');
SELECT sbp_create_layout('docs', 'folders', 'size', :capacity, leaf_table => 'documents',
                         options => '{"tablespaces": ["disk1", "disk2"]}');
CALL sbp_maintain('docs');
\set ECHO none
\o
\echo
\pset footer off

SELECT partition, tablespace, (SELECT count(*) FROM documents d WHERE d.bin_id = b.bin_id) AS files,
       pg_size_pretty(weight) AS weight
FROM sbp_bin_status b
ORDER BY bin_id;

\echo 'sbp_subtree(NULL::documents, folder) reads only the bins under a folder, and the inbox (-1):'
\echo
SELECT f.name AS folder, (SELECT count(*) FROM sbp_subtree(NULL::documents, f.id)) AS files,
       sbp_bins_of('docs', f.id) AS "bins read"
FROM (SELECT node_id::bigint AS id
      FROM sbp_node_dispersal('folders', 'size', :capacity, 'current', 'documents')
      WHERE depth <= 1 ORDER BY leaves DESC, depth, node_id LIMIT 5) largest
JOIN folders f USING (id)
ORDER BY files DESC, f.id;

VACUUM FULL documents_inbox;
\echo 'One unchanged query, for the' :folders 'folders from' :folder 'down:'
\echo
\echo '    SELECT count(*), sum(size) FROM documents WHERE folder_id IN (...)'
\echo
SELECT 'plain, indexed' AS "table", * FROM before UNION ALL SELECT 'layout', * FROM measured(:'query');
