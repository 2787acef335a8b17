-- The event triggers that keep partitions and key directories in step with their tables.

CREATE EVENT TRIGGER sbp_access_before ON ddl_command_start
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_before IS 'notes the grants, policies and keys of the tables that sbp has converted or keeps';
ALTER EVENT TRIGGER sbp_access_before ENABLE ALWAYS;

CREATE EVENT TRIGGER sbp_access_after ON ddl_command_end
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_after IS 'passes on to their partitions and key directories what the command has changed';
ALTER EVENT TRIGGER sbp_access_after ENABLE ALWAYS;
