-- An ordinary role's layout over two tablespaces, with one run behind it.
SET client_min_messages = warning;
CREATE EXTENSION sbp;
CREATE ROLE app;
CREATE TABLESPACE space OWNER app LOCATION :'space';
GRANT CREATE ON SCHEMA public TO app;
SET ROLE app;

CREATE TABLE categories (id text PRIMARY KEY, parent_id text REFERENCES categories);
INSERT INTO categories SELECT 'c' || n, 'c' || nullif(n / 3, 0) FROM generate_series(1, 60) n;
CREATE TABLE documents (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, category_id text REFERENCES categories, size integer);
INSERT INTO documents (category_id, size) SELECT 'c' || 1 + n % 60, 10 FROM generate_series(1, 3000) n;
SELECT sbp_convert_table('documents');
SELECT sbp_create_layout('docs', 'categories', 'size', 5000, leaf_table => 'documents', options => '{"tablespaces": ["space", "pg_default"]}');
CALL sbp_maintain('docs');

CREATE TABLE before AS SELECT *, sbp_bins_of('docs', 'c4') AS bins_of_c4 FROM documents;
