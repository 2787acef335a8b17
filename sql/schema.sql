CREATE SCHEMA sbp_internal;
COMMENT ON SCHEMA sbp_internal IS 'the inner workings of sbp; not for use by applications';
