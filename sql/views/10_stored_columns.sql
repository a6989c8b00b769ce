-- What the generated columns of scans and verifications are computed with. Stored rows do not follow a change
-- here, so one needs a migration that defines the function too and computes the columns again.

CREATE FUNCTION week_of(moment timestamptz) RETURNS date
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN date_trunc('week', moment AT TIME ZONE 'UTC')::date;
COMMENT ON FUNCTION week_of IS 'The Monday of the ISO week in UTC, whatever the session''s time zone.';

CREATE FUNCTION supports(result jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN result ->> 'status' IN ('answered', 'resolves') THEN true
    WHEN result ->> 'failure' IN ('excluded', 'local_error') THEN NULL
    WHEN result ->> 'status' IS NOT NULL THEN false
END;
COMMENT ON FUNCTION supports IS
    'Whether a protocol''s result is an answer. NULL if it was not probed, or if the trouble was ours.';

CREATE FUNCTION certifies(record jsonb, target text) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN EXISTS (
    SELECT FROM jsonb_array_elements_text(
        jsonb_path_query_array(record, '$.certificate.names[*]')
        || jsonb_path_query_array(record, '$.protocols.*.certificate.names[*]')
    ) AS name, lower(rtrim(target, '.')) AS wanted
    WHERE lower(rtrim(name, '.')) IN (wanted, '*' || substring(wanted FROM '^[^.]+(\..+)'))
);
COMMENT ON FUNCTION certifies IS 'Whether any certificate in a verification record covers a name.';

CREATE FUNCTION is_own(designation jsonb, ip inet, record jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN designation ? 'own' THEN designation -> 'own' = 'true'
    -- An imported row says that there were designations, and not which.
    WHEN NOT designation ? 'target' THEN true
    ELSE coalesce(designation -> 'addresses' ? host(ip), false) OR certifies(record, designation ->> 'target')
END;
COMMENT ON FUNCTION is_own IS
    'Whether a DDR record describes the host that gave it. One that was stored without "own" is judged as the '
    'verifier would: by its addresses, and by the host''s certificates.';

CREATE FUNCTION has_own_designation(ip inet, record jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM jsonb_array_elements(record -> 'ddr') AS each WHERE is_own(each, ip, record));
COMMENT ON FUNCTION has_own_designation IS 'Whether any DDR record in a verification record is the host''s own.';

CREATE FUNCTION note_failure() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    NEW.failure := NEW.record ->> 'failure';
    NEW.stage := NEW.record ->> 'stage';
    RETURN NEW;
END $$;
COMMENT ON FUNCTION note_failure IS 'Fills two columns of verifications, unless the row has a shared record.';

CREATE FUNCTION as_truth(value jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN jsonb_typeof(value) = 'boolean' THEN value::boolean END;
COMMENT ON FUNCTION as_truth IS 'A JSON value as a boolean, or NULL if it is none.';

CREATE FUNCTION as_words(value jsonb) RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE STRICT
RETURN CASE WHEN jsonb_typeof(value) = 'array' THEN ARRAY(SELECT jsonb_array_elements_text(value) ORDER BY 1) END;
COMMENT ON FUNCTION as_words IS 'A JSON array as sorted text, or NULL if it is none.';

CREATE FUNCTION as_ipv4(value text) RETURNS inet
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value || '.' ~ '^((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])\.){4}$' THEN value::inet END;
COMMENT ON FUNCTION as_ipv4 IS 'Text as an IPv4 address, or NULL if it is none.';
