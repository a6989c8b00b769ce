-- name: lock_digest(digest)!
SELECT pg_advisory_xact_lock(hashtextextended(encode(:digest, 'hex'), 0));

-- name: find_address_set(digest)$
SELECT id FROM address_sets WHERE digest = :digest;

-- name: add_address_set(digest, addresses)$
INSERT INTO address_sets (digest, addresses) VALUES (:digest, :addresses) ON CONFLICT DO NOTHING RETURNING id;

-- name: add_address_pieces(set_id, pieces)!
INSERT INTO address_pieces (set_id, first_ip, ranges)
SELECT :set_id, lower(ranges), ranges FROM unnest(:pieces::text[]::ipranges[]) AS ranges;

-- name: find_joinable_scan(digest)$
SELECT id FROM scans
WHERE digest = :digest AND shards > 1 AND id NOT IN (SELECT id FROM finished_scans)
ORDER BY id DESC LIMIT 1;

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

-- name: optouts_during_scan(scan_id, seconds_ago)
-- Those in force at any time from the scan's creation until some seconds ago.
SELECT first_ip, last_ip
FROM optouts, scans
WHERE scans.id = :scan_id
  AND added <= clock_timestamp() - make_interval(secs => :seconds_ago)
  AND coalesce(least(removed, until), 'infinity') > scans.created;

-- name: revise_scan(scan_id)!
UPDATE scans SET revision = revision + 1 WHERE id = :scan_id;

-- name: stored_shard(scan_id, shard)^
SELECT settings, position, counters, state
FROM scans JOIN shards ON scan_id = id
WHERE id = :scan_id AND shard = :shard AND kind = 'scan';

-- name: stored_targets(scan_id)
SELECT port, addresses FROM scan_targets WHERE scan_id = :scan_id;

-- name: unverified_responders(scan_id, shard)
-- Grouped, not joined: the planner has no statistics on a scan that is under way.
SELECT ip, port FROM (
    SELECT ip, port, false AS done FROM responders WHERE scan_id = :scan_id AND shard = :shard
    UNION ALL
    SELECT ip, port, true FROM verifications WHERE scan_id = :scan_id AND conclusive
) AS endpoints
GROUP BY ip, port HAVING NOT bool_or(done)
ORDER BY ip, port;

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
CREATE TEMPORARY TABLE responder_stage (LIKE responders) ON COMMIT DROP;

-- name: add_staged_responders#
INSERT INTO responders SELECT * FROM responder_stage ON CONFLICT DO NOTHING;

-- name: add_verifications(scan_id, records)!
INSERT INTO verifications (scan_id, week, seen, imported, ip, port, time, record)
SELECT id, week, started, kind <> 'scan', (record ->> 'ip')::inet, (record ->> 'port')::integer,
       coalesce((record ->> 'time')::timestamptz, started), record
FROM scans, jsonb_array_elements(:records) AS record
WHERE id = :scan_id
ON CONFLICT DO NOTHING;
