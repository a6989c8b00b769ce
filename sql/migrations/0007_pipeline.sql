-- Retry

CREATE INDEX responders_with_retry ON responders (scan_id, ip, port) WHERE reply = 'retry';

-- A server may send Retry only to the first packet from an address, which is the scan's probe.
UPDATE verifications SET record = record || '{"retry": true}'
WHERE conclusive AND NOT imported AND NOT record @> '{"retry": true}'
  AND (scan_id, ip, port) IN (SELECT scan_id, ip, port FROM responders WHERE reply = 'retry');

-- Scouted scans

CREATE TABLE scouted_pieces (
    scan_id   bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    addresses bytea NOT NULL
);
CREATE INDEX scouted_pieces_by_scan ON scouted_pieces (scan_id);
COMMENT ON TABLE scouted_pieces IS
    'The addresses that have had their QUIC probes in a scouted scan that is under way. It starts with an '
    'empty piece. After its last shard, the pieces leave this table and narrow its coverage.';

CREATE OR REPLACE FUNCTION scan_covers(scan bigint, ip inet, on_port integer) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT bool_and(set_contains(set_id, ip)) FROM coverage
        WHERE scan_id = scan AND (port IS NULL OR port = on_port)
    ), false) AND NOT EXISTS (
        SELECT FROM coverage_gaps WHERE scan_id = scan AND set_contains(set_id, ip)
    ) AND NOT EXISTS (
        SELECT FROM scouted_pieces WHERE scan_id = scan
    );
END $$;
COMMENT ON FUNCTION scan_covers IS
    'Whether the endpoint is in the scan''s coverage, finished or not. A scouted scan has none until its end.';

-- Bystanders

CREATE TABLE bystanders (
    scan_id bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    ip      inet NOT NULL,
    PRIMARY KEY (scan_id, ip)
);
COMMENT ON TABLE bystanders IS
    'Addresses that a scan surveyed for other protocols without knowing them as resolvers. '
    'Its shards share the few places of each /24 or /48 through this table.';

-- Names

CREATE TABLE imported_names (
    scan_id     bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    ip          inet NOT NULL,
    port        integer NOT NULL,
    server_name text NOT NULL,
    PRIMARY KEY (scan_id, ip, port)
);
COMMENT ON TABLE imported_names IS 'The names that came with imported responders, which have no record to hold them.';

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

-- DDR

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
