SET client_min_messages = warning;
CREATE TABLESPACE disk1 LOCATION :'disk1';
CREATE TABLESPACE disk2 LOCATION :'disk2';

CREATE TABLE folders AS SELECT id, parent_id, name FROM files WHERE size IS NULL;
ALTER TABLE folders ADD PRIMARY KEY (id), ADD FOREIGN KEY (parent_id) REFERENCES folders;
CREATE TABLE documents AS SELECT id, parent_id AS folder_id, size, name FROM files WHERE size IS NOT NULL;
ALTER TABLE documents ADD PRIMARY KEY (id), ADD FOREIGN KEY (folder_id) REFERENCES folders;
ANALYZE folders, documents;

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
