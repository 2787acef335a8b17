SET client_min_messages = warning;
\pset footer off

CREATE EXTENSION sbp;
CREATE EXTENSION postgres_fdw;
SELECT format('CREATE SERVER %I FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L)', name, :'clusters' || '/' || name),
       format('CREATE USER MAPPING FOR postgres SERVER %I OPTIONS (user ''postgres'')', name)
FROM unnest('{shard1,shard2,shard3}'::text[]) name \gexec

CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories, name text);
INSERT INTO categories
SELECT n, nullif(sign(n - 1), 0), name
FROM unnest('{everything,books,films,games,maps,music,photos}'::text[]) WITH ORDINALITY names (name, n);
CREATE TABLE documents (id bigint PRIMARY KEY, category_id int REFERENCES categories, size int);
INSERT INTO documents SELECT n, 2 + n % 6, 1 + n % 7 FROM generate_series(1, 30000) n;
CREATE INDEX ON documents (category_id);

CREATE FUNCTION servers_contacted(category int, OUT documents bigint, OUT servers text) LANGUAGE plpgsql AS $$
BEGIN
    SELECT count(*) INTO documents FROM sbp_subtree(NULL::documents, category);
    SELECT string_agg(server_name, ', ' ORDER BY server_name) INTO servers FROM postgres_fdw_get_connections();
END $$;
\set bins 'SELECT bin_id, server, weight FROM sbp_bin_status WHERE server IS NOT NULL ORDER BY 1'

\echo
\echo 30000 documents in 6 categories, on a coordinator with three empty shards:
\echo
\set ECHO queries
SELECT sbp_convert_table('documents') \g /dev/null
SELECT sbp_create_layout('docs', 'categories', 'size', leaf_table => 'documents',
                         options => '{"bins": 3, "servers": ["shard1", "shard2", "shard3"]}') \g /dev/null
CALL sbp_maintain('docs');
\set ECHO none
\echo
:bins;

SELECT postgres_fdw_disconnect_all() \g /dev/null
\echo 'sbp_subtree asks only the servers that hold the category. Hashed, every category is on all three.'
\echo
SELECT name AS category, s.* FROM categories, servers_contacted(id) s WHERE name = 'music';

\echo 'Emptying a bin moves its rows from shard to shard in batches, and drops its remote table:'
\echo
\set ECHO queries
SELECT sbp_alter_layout('docs', options => '{"bins": 2}') \g /dev/null
CALL sbp_maintain('docs');
\set ECHO none
\echo
:bins;
SELECT count(*) AS documents, count(DISTINCT id) AS keys, (SELECT count(*) FROM sbp_check('docs')) AS problems FROM documents;
