SELECT sbp_treemap('files', 'size', capacity, options => '{"label_col": "name"}') FROM goal \g :ours
SELECT sbp_treemap('hashed', 'size', capacity, 'current', options => '{"label_col": "name"}') FROM goal \g :hashed
\echo
\echo 'Treemaps of the two placements:' :ours 'and' :hashed
