-- The checks of `doqscan check` that need only a record. The rules are those of verifier/conformance/recorded.py.
-- An imported record may hold anything, so nothing here is cast.

CREATE FUNCTION findings_of(record jsonb, port integer, seen timestamptz)
RETURNS TABLE (finding text, passed boolean, otherwise text)
LANGUAGE sql STABLE AS $$
    VALUES
        ('answer', CASE WHEN record ->> 'status' <> 'handshake' THEN true
                        WHEN record ->> 'failure' NOT IN ('excluded', 'local_error') THEN false END, 'failed'),
        ('port', port = 853, 'warned'),
        ('version', record ->> 'quic_version' = 'v1', 'failed'),
        ('alpn', CASE WHEN record ->> 'alpn' = 'doq' OR record -> 'alpns' ? 'doq' THEN true
                      WHEN record ->> 'exhaustive' = 'true' THEN false END, 'failed'),
        ('framing', record ->> 'framing' = 'prefixed', 'failed'),
        ('certificate', record #>> '{certificate,trusted}' = 'true', 'failed'),
        -- Unlike an operator, a census cannot be told to give the name that clients use.
        ('name', CASE WHEN record #>> '{certificate,valid_for_name}' IS NOT NULL
                      THEN record #>> '{certificate,valid_for_name}' = 'true'
                      WHEN record #>> '{certificate,valid_for_address}' = 'false'
                           AND record #>> '{certificate,names,0}' IS NOT NULL THEN NULL
                      ELSE record #>> '{certificate,valid_for_address}' = 'true' END, 'failed'),
        ('expiry', substring(record #>> '{certificate,not_after}' FROM '^\d{4}-.{14}(?=Z$)') COLLATE "C"
                   > to_char(seen AT TIME ZONE 'UTC' + interval '14 days', 'YYYY-MM-DD"T"HH24:MI:SS'), 'warned'),
        ('amplification', record ->> 'amplification_limited' = 'false', 'warned'),
        ('resumption', CASE WHEN record ->> 'resumption' = 'true'
                            THEN NOT record @? '$.ticket_lifetime ? (@ < 7200)'
                            WHEN record ->> 'resumption' = 'false' THEN false END, 'warned')
$$;
COMMENT ON FUNCTION findings_of IS
    'Whether a verified record passes each check, or NULL if it does not say, and what it gets otherwise.';

CREATE FUNCTION count_findings(in_week date) RETURNS TABLE (measure text, finding text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN passed THEN 'passed' ELSE otherwise END, finding, count(*) FROM (
        SELECT finding, otherwise, bool_or(passed) AS passed
        -- The || unpacks a compressed record once, and not for each field.
        FROM (SELECT ip, port, time, record || '{}' AS record FROM last_sightings(in_week) OFFSET 0) AS sighting,
             findings_of(record, port, time)
        WHERE passed IS NOT NULL
        GROUP BY finding, otherwise, ip
    ) AS each_address
    GROUP BY 1, 2
$$;
COMMENT ON FUNCTION count_findings IS 'The counts behind findings_weekly.';
