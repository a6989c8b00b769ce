-- name: optouts_stamp()$
-- Changes with the opt-outs in force, also when one expires or is written by plain SQL.
SELECT count(*) || ' ' || coalesce(sum(hashinetextended(first_ip, hashinetextended(last_ip, 0))), 0)
FROM active_optouts;

-- name: optout_ranges(scan_id, seconds_ago)^
-- Those in force now, or with a scan, at any time from its creation until some seconds ago.
-- Every process reads them, so the ends of the IPv4 ranges come as one value: first, last, first, last.
SELECT string_agg(substr(inet_send(first_ip), 5) || substr(inet_send(last_ip), 5), '')
           FILTER (WHERE family(first_ip) = 4) AS ipv4,
       array_agg(ARRAY[first_ip, last_ip]) FILTER (WHERE family(first_ip) = 6) AS ipv6
FROM (
    SELECT first_ip, last_ip FROM active_optouts WHERE :scan_id::bigint IS NULL
    UNION ALL
    SELECT first_ip, last_ip FROM optouts, scans
    WHERE scans.id = :scan_id AND added <= clock_timestamp() - make_interval(secs => :seconds_ago)
      AND coalesce(least(removed, until), 'infinity') > scans.created
) AS held;

-- name: lock_optouts#
-- Writers take turns. Readers, and so running scans, are not held up.
LOCK TABLE optouts IN SHARE ROW EXCLUSIVE MODE;

-- name: retire_expired_optouts#
-- An expired entry keeps its dates, and a new request for its range gets a row of its own.
UPDATE optouts SET removed = until WHERE removed IS NULL AND until <= now();

-- name: add_optouts(firsts, lasts, notes, contact, until, actor, amend)
WITH written AS (
    INSERT INTO optouts AS old (first_ip, last_ip, note, contact, until)
    SELECT first_ip, last_ip, note, :contact, :until
    FROM unnest(:firsts::inet[], :lasts::inet[], :notes::text[]) AS given (first_ip, last_ip, note)
    ON CONFLICT (first_ip, last_ip) WHERE removed IS NULL DO UPDATE
    SET note = coalesce(excluded.note, old.note),
        contact = coalesce(excluded.contact, old.contact),
        until = excluded.until
    WHERE :amend::boolean AND (old.note, old.contact, old.until) IS DISTINCT FROM
          (coalesce(excluded.note, old.note), coalesce(excluded.contact, old.contact), excluded.until)
    RETURNING *
)
INSERT INTO optout_log (action, optout_id, actor, note, contact, until)
SELECT CASE WHEN added = now() THEN 'add' ELSE 'change' END, id, :actor, note, contact, until FROM written
RETURNING action;

-- name: remove_optout(first_ip, last_ip, actor, note)$
WITH lifted AS (
    UPDATE optouts SET removed = now()
    WHERE id = (SELECT id FROM active_optouts WHERE first_ip = :first_ip AND last_ip = :last_ip)
    RETURNING *
)
INSERT INTO optout_log (action, optout_id, actor, note, contact, until)
SELECT 'remove', id, :actor, :note, contact, until FROM lifted
RETURNING optout_id;

-- name: optouts_overlapping(first_ip, last_ip)
SELECT * FROM active_optouts WHERE first_ip <= :last_ip AND last_ip >= :first_ip ORDER BY first_ip, id;

-- name: list_optouts(ended_too)
SELECT *, CASE WHEN removed IS NULL AND until > now() IS NOT FALSE THEN 'active'
               WHEN until <= coalesce(removed, now()) THEN 'expired'
               ELSE 'removed'
          END AS state
FROM optouts
WHERE :ended_too::boolean OR id IN (SELECT id FROM active_optouts)
ORDER BY first_ip, id;

-- name: optout_changes()
SELECT time, action, optout_id AS id, first_ip, last_ip, actor, log.note, log.contact, log.until
FROM optout_log AS log JOIN optouts ON optouts.id = optout_id
ORDER BY log.id;

-- name: last_contact(ip)^
SELECT (SELECT max(time) FROM responders WHERE scan_id = ANY (ARRAY(SELECT id FROM scans)) AND ip = :ip)
           AS last_reply,
       (SELECT max(time) FROM samples WHERE ip = :ip) AS last_measured;

-- name: scans_aimed_at(ip)
-- Newest first. A gap was left out at some time during the scan, which may have been after its turn.
SELECT id, started, settings -> 'scan' AS settings,
       EXISTS (SELECT FROM responders WHERE scan_id = id AND ip = :ip) AS replied,
       EXISTS (SELECT FROM coverage_gaps WHERE scan_id = id AND set_contains(set_id, :ip)) AS in_gap,
       id IN (SELECT id FROM finished_scans) AS finished
FROM scans
WHERE kind = 'scan' AND EXISTS (SELECT FROM coverage WHERE scan_id = id AND set_contains(set_id, :ip))
ORDER BY id DESC;

-- name: sweep_positions(scan_id)
SELECT shard, position -> 'scan', position -> 'left_out' FROM shards
WHERE scan_id = :scan_id AND jsonb_typeof(position -> 'scan') = 'object';
