-- One line for everything about the installed extension that a program or a stored layout can depend on.
WITH members AS (
    SELECT classid, objid, pg_describe_object(classid, objid, 0) AS name
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid AND extname = 'sbp'
    WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e'
),
relations AS (
    SELECT c.*, c.oid::regclass AS name FROM pg_class c
    WHERE (('pg_class'::regclass, c.oid) IN (SELECT classid, objid FROM members))
       OR (('pg_type'::regclass, c.reltype) IN (SELECT classid, objid FROM members))
)
SELECT format('%s: %s', name, (SELECT description FROM pg_description WHERE (classoid, objoid, objsubid) = (classid, objid, 0))) FROM members
UNION ALL
SELECT format('%s %s', CASE prokind WHEN 'a' THEN format('%s(%s) %s %s', proname, pg_get_function_arguments(oid), proparallel,
                  (SELECT (aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn, aggtransspace) FROM pg_aggregate WHERE aggfnoid = p.oid))
                  ELSE pg_get_functiondef(oid) END, proacl)
FROM pg_proc p WHERE ('pg_proc'::regclass, oid) IN (SELECT classid, objid FROM members)
UNION ALL
SELECT format('%s %s', name, (relkind, relpersistence, relrowsecurity, reloptions, relacl, pg_get_viewdef(oid))) FROM relations
UNION ALL
SELECT format('%s column %s %s', name, row_number() OVER (PARTITION BY attrelid ORDER BY attnum),
              (attname, format_type(atttypid, atttypmod), attnotnull, attstorage, pg_get_expr(adbin, adrelid)))
FROM relations JOIN pg_attribute ON attrelid = oid AND attnum > 0 AND NOT attisdropped LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
UNION ALL
SELECT format('%s %s', name, pg_get_constraintdef(c.oid)) FROM relations r JOIN pg_constraint c ON conrelid = r.oid
UNION ALL
SELECT pg_get_indexdef(indexrelid) FROM relations JOIN pg_index ON indrelid = oid
UNION ALL
SELECT format('%s policy %s', name, (polname, polcmd, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)))
FROM relations r JOIN pg_policy ON polrelid = r.oid
UNION ALL
SELECT format('schema %s %s', nspname, nspacl) FROM pg_namespace WHERE ('pg_namespace'::regclass, oid) IN (SELECT classid, objid FROM members)
UNION ALL
SELECT format('dumped %s %s', config::regclass, condition) FROM pg_extension, unnest(extconfig, extcondition) dumped (config, condition)
WHERE extname = 'sbp'
UNION ALL
SELECT format('event trigger %s', (evtname, evtevent, evtfoid::regproc, evtenabled, evttags))
FROM pg_event_trigger WHERE ('pg_event_trigger'::regclass, oid) IN (SELECT classid, objid FROM members)
