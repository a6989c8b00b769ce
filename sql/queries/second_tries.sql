-- name: known_within(scan_id, first, last, doq_ports)
-- Each endpoint ever verified between two addresses, whether this scan has a verdict on it, and whether it
-- has been verified since the previous week began.
WITH known AS (
    SELECT ip, port, max(week) AS week FROM verifications
    WHERE verified AND ip BETWEEN :first::inet AND :last::inet GROUP BY ip, port
)
SELECT ip, port, false AS judged, week >= (
    SELECT coalesce(previous, week) FROM scanned_weeks JOIN scans USING (week) WHERE id = :scan_id
) AS recent
FROM known
UNION ALL
SELECT ip, port, true, false FROM verifications
WHERE scan_id = :scan_id AND conclusive
  AND (ip, port) IN (
      SELECT ip, unnest(CASE WHEN port IS NULL THEN :doq_ports::integer[] ELSE ARRAY[port] END) FROM known
  );

-- name: scouted_so_far(scan_id)
SELECT addresses FROM scouted_pieces WHERE scan_id = :scan_id;

-- name: some_responders(scan_id, shard)
SELECT ip, port FROM responders WHERE scan_id = :scan_id AND shard = :shard ORDER BY time DESC LIMIT 128;
