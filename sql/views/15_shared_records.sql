-- The records that a crowd of non-resolvers has in common.

CREATE FUNCTION whole_record(verification verifications) RETURNS jsonb
LANGUAGE sql STABLE AS $$
    SELECT coalesce((
        SELECT shared || jsonb_build_object(
            'ip', host(verification.ip), 'port', verification.port,
            'time', to_char(verification.time AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"')
        )
        FROM shared_records WHERE id = verification.shared_record_id
    ), verification.record)
$$;
COMMENT ON FUNCTION whole_record IS
    'The record of a row of verifications, shared or not: SELECT whole_record(verifications) FROM verifications';
