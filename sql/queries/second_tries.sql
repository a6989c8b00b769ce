-- name: known_within(scan_id, first, last, doq_ports)
-- Each endpoint ever verified between two addresses, whether this scan has a verdict on it, and whether and with
-- what abilities it has been verified since the previous week began. An import without a port is on all DoQ ports.
WITH since AS (
    SELECT coalesce(previous, week) AS week FROM scanned_weeks JOIN scans USING (week) WHERE id = :scan_id
), known AS (
    SELECT ip, port, week >= (TABLE since) AS recent, ARRAY[
        bool_or(status = 'resolves'), bool_or(do53_udp), bool_or(do53_tcp), bool_or(dot), bool_or(doh), bool_or(doh3)
    ] AS flags
    FROM verifications WHERE verified AND ip BETWEEN :first::inet AND :last::inet GROUP BY 1, 2, 3
), each_port AS (
    SELECT ip, unnest(CASE WHEN port IS NULL THEN :doq_ports::integer[] ELSE ARRAY[port] END) AS port, recent, flags
    FROM known
), judged AS (
    SELECT ip, port FROM verifications
    WHERE scan_id = :scan_id AND conclusive AND (ip, port) IN (SELECT ip, port FROM each_port)
)
SELECT ip, port, (ip, port) IN (TABLE judged) AS judged, bool_or(recent) AS recent,
       coalesce(array_agg(DISTINCT name) FILTER (WHERE recent AND has), '{}') AS abilities
FROM each_port, unnest(flags, '{resolves,do53_udp,do53_tcp,dot,doh,doh3}'::text[]) AS each (has, name)
GROUP BY ip, port;

-- name: scouted_so_far(scan_id)
SELECT addresses FROM scouted_pieces WHERE scan_id = :scan_id;
