CREATE EXTENSION sbp;

CREATE TABLE files (id bigint PRIMARY KEY, parent_id bigint, size bigint, name text);
\copy files FROM pstdin
ALTER TABLE files ADD FOREIGN KEY (parent_id) REFERENCES files;
ANALYZE files;
