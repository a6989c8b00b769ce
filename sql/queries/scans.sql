-- name: lock_digest(digest)!
SELECT pg_advisory_xact_lock(hashtextextended(encode(:digest, 'hex'), 0));

-- name: find_address_set(digest)$
SELECT id FROM address_sets WHERE digest = :digest;

-- name: add_address_set(digest, addresses)$
INSERT INTO address_sets (digest, addresses) VALUES (:digest, :addresses) ON CONFLICT DO NOTHING RETURNING id;

-- name: add_address_pieces(set_id, pieces)!
INSERT INTO address_pieces (set_id, first_ip, ranges)
SELECT :set_id, lower(ranges), ranges FROM unnest(:pieces::text[]::ipranges[]) AS ranges;

-- name: find_joinable_scan(digest, nearby, started, shard)$
SELECT id FROM scans
WHERE shards > 1 AND id NOT IN (SELECT id FROM finished_scans) AND (digest = :digest OR (
    digest = ANY (:nearby::bytea[]) AND settings ->> 'stage' IS NULL
    AND :started::timestamptz BETWEEN started - interval '24 hours' AND started + interval '24 hours'
    AND EXISTS (SELECT FROM shards WHERE scan_id = id AND shard = :shard AND state = 'pending')
))
ORDER BY digest = :digest DESC, id DESC LIMIT 1;

-- name: find_import(digest)$
SELECT id FROM scans WHERE digest = :digest;

-- name: add_scan(kind, started, vantage, settings, seed, probes, shards, partial, digest, state)$
WITH scan AS (
    INSERT INTO scans (kind, started, vantage, settings, seed, probes, shards, partial, digest)
    VALUES (:kind, :started, :vantage, :settings, :seed, :probes, :shards, :partial, :digest)
    RETURNING id, shards
), its_shards AS (
    INSERT INTO shards (scan_id, shard, state) SELECT id, generate_series(0, shards - 1), :state FROM scan
)
SELECT id FROM scan;

-- name: add_scan_targets(scan_id, port, addresses)!
INSERT INTO scan_targets (scan_id, port, addresses) VALUES (:scan_id, :port, :addresses);

-- name: add_coverage(scan_id, port, set_id)!
INSERT INTO coverage (scan_id, port, set_id) VALUES (:scan_id, :port, :set_id) ON CONFLICT DO NOTHING;

-- name: add_coverage_gap(scan_id, reason, set_id)!
INSERT INTO coverage_gaps (scan_id, reason, set_id) VALUES (:scan_id, :reason, :set_id) ON CONFLICT DO NOTHING;

-- name: revise_scan(scan_id)!
UPDATE scans SET revision = revision + 1 WHERE id = :scan_id;

-- name: stored_shard(scan_id, shard)^
SELECT settings, position, counters, state
FROM scans JOIN shards ON scan_id = id
WHERE id = :scan_id AND shard = :shard AND kind = 'scan';

-- name: stored_targets(scan_id)
SELECT port, addresses FROM scan_targets WHERE scan_id = :scan_id;

-- name: unverified_responders(scan_id, shard)
-- The addresses lie end to end. A difference, not a join: the planner has no statistics on a scan that is under way.
SELECT port, family(ip), string_agg(substr(inet_send(ip), 5), '') AS addresses
FROM (
    SELECT ip, port FROM responders WHERE scan_id = :scan_id AND shard = :shard
    EXCEPT SELECT ip, port FROM verifications WHERE scan_id = :scan_id AND conclusive
) AS endpoints
GROUP BY 1, 2 ORDER BY 1, 2;

-- name: ever_verified()
SELECT port, array_agg(ip) AS ips
FROM (SELECT DISTINCT ip, port FROM verifications WHERE verified) AS endpoints
GROUP BY port;

-- name: start_shard(scan_id, shard, vantage)^
UPDATE shards
SET state = 'running', attempt = attempt + 1, vantage = coalesce(:vantage, scans.vantage), updated = now()
FROM scans
WHERE scans.id = scan_id AND scan_id = :scan_id AND shard = :shard AND kind = 'scan'
RETURNING token, attempt;

-- name: scan_with_token(token)$
SELECT id FROM scans WHERE token = :token;

-- name: advance_shard(scan_id, shard, attempt, position, counters, state)!
UPDATE shards
SET position = coalesce(:position, position), counters = coalesce(:counters, counters),
    state = coalesce(:state, state), updated = now()
WHERE scan_id = :scan_id AND shard = :shard AND attempt = :attempt AND state = 'running';

-- name: create_responder_stage#
CREATE TEMPORARY TABLE IF NOT EXISTS responder_stage (LIKE responders) ON COMMIT DROP;

-- name: add_staged_responders#
WITH staged AS (DELETE FROM responder_stage RETURNING *)
INSERT INTO responders SELECT * FROM staged ON CONFLICT DO NOTHING;

-- name: add_verifications(scan_id, records)!
INSERT INTO verifications (scan_id, week, seen, imported, ip, port, time, record)
SELECT id, week, started, kind <> 'scan', (record ->> 'ip')::inet, (record ->> 'port')::integer,
       coalesce((record ->> 'time')::timestamptz, started), record
FROM scans, jsonb_array_elements(:records) AS record
WHERE id = :scan_id
ON CONFLICT DO NOTHING;

-- name: note_retries(scan_id, ips)!
UPDATE verifications SET record = record || '{"retry": true}'
FROM (
    SELECT DISTINCT ip, port FROM responders
    WHERE scan_id = :scan_id AND reply = 'retry' AND ip = ANY (:ips::text[]::inet[])
) AS drew
WHERE scan_id = :scan_id AND verifications.ip = drew.ip AND verifications.port = drew.port
  AND conclusive AND shared_record_id IS NULL AND NOT record @> '{"retry": true}';

-- name: begin_scouted(scan_id, addresses)!
INSERT INTO scouted_pieces (scan_id, addresses) VALUES (:scan_id, :addresses);

-- name: add_scouted(scan_id, addresses)!
-- A batch from the disk may come a second time, after the coverage has been narrowed.
INSERT INTO scouted_pieces (scan_id, addresses)
SELECT :scan_id, :addresses WHERE EXISTS (SELECT FROM scouted_pieces WHERE scan_id = :scan_id);

-- name: scouted_to_narrow()
SELECT id, settings #> '{scan,ports}' AS ports FROM finished_scans
WHERE EXISTS (SELECT FROM scouted_pieces WHERE scan_id = finished_scans.id);

-- name: take_scouted(scan_id)
DELETE FROM scouted_pieces WHERE scan_id = :scan_id RETURNING addresses;

-- name: bystanders_in(scan_id, prefix)
-- The scans that `weekly` makes in one week count together.
SELECT DISTINCT ip FROM bystanders
WHERE ip <<= :prefix::inet AND scan_id = ANY (:scan_id::bigint || ARRAY(
    SELECT other.scan_id FROM weekly_scans AS this JOIN weekly_scans AS other USING (week)
    WHERE this.scan_id = :scan_id
));

-- name: add_bystander(scan_id, ip)!
INSERT INTO bystanders (scan_id, ip) VALUES (:scan_id, :ip) ON CONFLICT DO NOTHING;

-- name: remove_bystander(scan_id, ip)!
DELETE FROM bystanders WHERE scan_id = :scan_id AND ip = :ip;

-- name: remembered_names(first, last)
SELECT ip, port, server_name FROM server_names WHERE ip BETWEEN :first::inet AND :last::inet ORDER BY seen;

-- name: add_imported_names(scan_id, ips, ports, names)!
INSERT INTO imported_names (scan_id, ip, port, server_name)
SELECT :scan_id, * FROM unnest(:ips::inet[], :ports::integer[], :names::text[]);

-- name: designated_endpoints(first, last)
SELECT ip, port FROM designated_endpoints WHERE ip BETWEEN :first::inet AND :last::inet;

-- name: designated_to_recheck(scan_id, probed)
-- Those that the scan covers on ports to which it sends no probe, and that have no verdict yet.
SELECT ip, port FROM coverage JOIN designated_endpoints USING (port)
WHERE scan_id = :scan_id AND port <> ALL (:probed::integer[]) AND set_contains(set_id, ip)
EXCEPT SELECT ip, port FROM verifications WHERE scan_id = :scan_id AND conclusive;

-- name: designations_found(scan_id)
SELECT ip, record -> 'ddr' AS designations,
       ARRAY(SELECT port FROM verifications WHERE scan_id = :scan_id AND ip = one.ip AND conclusive) AS judged
FROM verifications AS one
WHERE scan_id = :scan_id AND record -> 'ddr' @> '[{"own": true}]';

-- name: outcome_of_scan(scan_id)^
SELECT (SELECT week FROM scans WHERE id = :scan_id) AS week,
       count(*) FILTER (WHERE replied) AS responders,
       count(*) FILTER (WHERE verified) AS resolvers,
       count(*) FILTER (WHERE resolves) AS resolving,
       count(*) FILTER (WHERE dox) AS dox,
       count(*) FILTER (WHERE unverified) AS unverified,
       (SELECT (counters ->> 'accepted')::bigint FROM scan_overview JOIN scans USING (id)
        WHERE id = :scan_id AND settings @> '{"scan": {"scout": true}}') AS accepted
FROM (
    SELECT bool_or(replied) AS replied, bool_or(verified) AS verified, bool_or(resolves) AS resolves,
           bool_or(dox) AS dox, NOT bool_and(conclusive) AS unverified
    FROM (
        SELECT ip, bool_or(replied) AS replied, bool_or(verified) AS verified, bool_or(resolves) AS resolves,
               bool_or(dox) AS dox, bool_or(conclusive) AS conclusive
        FROM (
            SELECT ip, port, false AS replied, verified, status = 'resolves' AS resolves, dox, conclusive
            FROM verifications WHERE scan_id = :scan_id
            UNION ALL
            SELECT ip, port, true, false, false, false, false FROM responders WHERE scan_id = :scan_id
        ) AS observations
        GROUP BY ip, port
    ) AS each_endpoint
    GROUP BY ip
) AS each_address;
