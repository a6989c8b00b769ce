-- name: add_alike_verifications(scan_id, template, ips, ports, times, whole)!
-- Up to its first `whole` records, a scan keeps each one whole. After that, these share theirs.
WITH crowd AS (
    SELECT :template::jsonb - '{ip,port,time}'::text[] AS template
    WHERE cardinality(:ips::text[]) + (
        SELECT count(*) FROM (SELECT FROM verifications WHERE scan_id = :scan_id LIMIT :whole) AS first_ones
    ) > :whole
), known AS (
    SELECT id FROM shared_records, crowd
    WHERE scan_id = :scan_id AND jsonb_hash(shared) = jsonb_hash(template) AND shared = template LIMIT 1
), added AS (
    INSERT INTO shared_records (scan_id, shared) SELECT :scan_id, template FROM crowd WHERE NOT EXISTS (TABLE known)
    RETURNING id
), sharing AS MATERIALIZED (
    SELECT coalesce((TABLE known), (TABLE added)) AS shared_id, jsonb_build_object('status', template -> 'status') AS short,
           template ->> 'failure' AS failure, template ->> 'stage' AS stage
    FROM (SELECT :template::jsonb) AS given (template)
)
INSERT INTO verifications (scan_id, week, seen, imported, ip, port, time, shared_record_id, failure, stage, record)
SELECT id, week, started, false, ip::inet, port, time::timestamptz, shared_id, failure, stage,
       CASE WHEN shared_id IS NOT NULL THEN short
            ELSE :template::jsonb || jsonb_build_object('ip', ip, 'port', port, 'time', time) END
FROM scans, sharing, unnest(:ips::text[], :ports::integer[], :times::text[]) AS endpoints (ip, port, time)
WHERE id = :scan_id
ON CONFLICT DO NOTHING;
