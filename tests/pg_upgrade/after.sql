SET client_min_messages = warning;
SET ROLE app;

DO $$ BEGIN
    ASSERT NOT EXISTS (SELECT *, sbp_bins_of('docs', 'c4') FROM documents EXCEPT TABLE before), 'rows or routes changed';
    ASSERT (SELECT count(*) FROM documents) = 3000;
    ASSERT NOT EXISTS (SELECT FROM sbp_check('docs')), 'the layout is not healthy';
END $$;

INSERT INTO documents (category_id, size) SELECT 'c13', 10 FROM generate_series(1, 1000);
SELECT sbp_set_bin('docs', 1, draining => true);
CALL sbp_maintain('docs');

DO $$ BEGIN
    ASSERT (SELECT array_agg(outcome) FROM sbp_run_history) = '{done,done}';
    ASSERT (SELECT (count(*), count(DISTINCT id), min(bin_id)) = (4000, 4000, 2) FROM documents), 'rows are lost or misplaced';
    ASSERT ARRAY(SELECT id FROM sbp_subtree(NULL::documents, 'c4') ORDER BY id) = ARRAY(
        WITH RECURSIVE under (id) AS (SELECT 'c4' UNION ALL SELECT c.id FROM categories c JOIN under ON c.parent_id = under.id)
        SELECT id FROM documents WHERE category_id IN (TABLE under) ORDER BY id), 'sbp_subtree differs from the recursive query';
    ASSERT NOT EXISTS (SELECT FROM sbp_check('docs')), 'the layout is not healthy';
END $$;
