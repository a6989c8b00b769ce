-- Reading a verification record.

CREATE FUNCTION was_queried(status text, failure text, stage text, alpn text) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN status <> 'handshake' OR CASE
    WHEN failure IS NOT NULL THEN failure NOT IN ('excluded', 'local_error')
    ELSE alpn IS NOT NULL AND stage IS DISTINCT FROM 'handshake'
END;
COMMENT ON FUNCTION was_queried IS
    'Whether a verified record says how a query fared. An import may know only that there was a handshake.';

CREATE FUNCTION certificate_names(record jsonb) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    names jsonb := record #> '{certificate,names}';
BEGIN
    RETURN CASE WHEN jsonb_typeof(names) = 'array' THEN ARRAY(SELECT jsonb_array_elements_text(names)) END;
END $$;
COMMENT ON FUNCTION certificate_names IS 'The names in the DoQ certificate of a verification record.';

CREATE FUNCTION completed(newer jsonb, older jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN jsonb_typeof(newer) = 'object' AND jsonb_typeof(older) = 'object'
        THEN newer || older || jsonb_strip_nulls(newer)
    ELSE coalesce(nullif(newer, 'null'), older, 'null')
END;
COMMENT ON FUNCTION completed IS 'A JSON object, with what it lacks taken from another.';
