-- What a scan or a DNS client needs to reach an endpoint again.

CREATE VIEW server_names AS
SELECT DISTINCT ON (ip, port) ip, port, server_name, seen
FROM (
    SELECT ip, port, record ->> 'server_name' AS server_name, seen, scan_id, time
    FROM verifications WHERE verified AND record ->> 'server_name' IS NOT NULL
    UNION ALL
    SELECT ip, port, server_name, started, scan_id, started FROM imported_names JOIN scans ON scans.id = scan_id
) AS named
ORDER BY ip, port, week_of(seen) DESC, scan_id DESC, time DESC;
COMMENT ON VIEW server_names IS
    'The name with which each endpoint was last verified or imported. Scans try it first. Port NULL: any.';

CREATE VIEW designated_endpoints AS
SELECT DISTINCT ip, port FROM verifications
WHERE verified AND jsonb_path_exists(
    record,
    '$.ddr[*] ? (@.own == true && (@.port == $port || @.port == null && $port == 853)
                 && @.alpns[*] like_regex "^(doq|dq$)")',
    jsonb_build_object('port', port)
);
COMMENT ON VIEW designated_endpoints IS
    'The endpoints that were verified on a port which their host''s own DDR records gave.';

CREATE FUNCTION client_details(record jsonb, hidden ipranges) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    whole jsonb := record || '{}';  -- unpacks the stored value once, and not for each field
BEGIN
    RETURN jsonb_build_object(
        'server_name', name_unless(whole ->> 'server_name', hidden),
        'framing', whole -> 'framing', 'versions', whole -> 'versions', 'alpns', whole -> 'alpns',
        'names', names_without(certificate_names(whole), hidden),
        'valid_for_name', whole #> '{certificate,valid_for_name}',
        'valid_for_address', whole #> '{certificate,valid_for_address}',
        'not_after', whole #> '{certificate,not_after}'
    );
END $$;
COMMENT ON FUNCTION client_details IS
    'What a DNS client needs of a verification record, less the names that spell a hidden address.';
