-- name: last_resolver_week()$
SELECT week FROM latest_week;

-- name: trusted_weeks(week)
-- This week and the earlier ones that looked for resolvers, less those in which the fault may have been ours.
SELECT week FROM scanned_weeks WHERE has_resolvers AND (week = :week OR week < :week AND NOT suspect) ORDER BY week;

-- name: is_inventory_empty()$
SELECT NOT EXISTS (SELECT FROM scans) AND NOT EXISTS (SELECT FROM campaigns);

-- name: week_is_complete(week)$
SELECT complete FROM adoption_weekly WHERE week = :week;

-- name: resolvers_of_week(week)
-- The rows of resolvers_in, with what a client needs of their whole records.
SELECT ip, port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
       country, continent, asn, first_seen, last_seen,
       as_name, certificate, trusted, resumption, zero_rtt, ddr, id AS verification_id,
       quic_library, quic_fingerprint, client ->> 'server_name' AS server_name,
       operator_unless(operator, (SELECT addresses FROM opted_out)) AS operator, honest, dnssec, filters,
       CASE WHEN NOT egress <@ (SELECT addresses FROM opted_out) THEN egress END AS egress,
       ip <@ (SELECT addresses FROM opted_out) AS opted_out, client
FROM last_sightings(:week), history_until(week, ip, port),
     client_details(record, (SELECT addresses FROM opted_out)) AS client
ORDER BY ip, port;

-- name: candidates_of_week(week)
-- Only what a pick depends on: reading the whole records takes several times as long.
SELECT ip, port, status, do53_udp, do53_tcp, dot, doh, doh3, dox, country, continent, asn, trusted,
       operator, honest, dnssec, filters,
       id AS verification_id, ip <@ (SELECT addresses FROM opted_out) AS opted_out
FROM last_sightings(:week);

-- name: verified_in_all_weeks(weeks)
SELECT ip FROM verifications WHERE verified AND week = ANY (:weeks::date[])
GROUP BY ip HAVING count(DISTINCT week) = cardinality(:weeks::date[]);

-- name: add_target_set(name, week, criteria)$
INSERT INTO target_sets (name, week, criteria) VALUES (:name, :week, :criteria)
ON CONFLICT DO NOTHING RETURNING true;

-- name: add_target_set_members(name, ids)!
INSERT INTO target_set_members
SELECT :name, id, array_remove(telling.ids, id)
FROM verifications, telling_records(week, ip, port) AS telling WHERE id = ANY (:ids::bigint[])
ON CONFLICT DO NOTHING;

-- name: remove_target_set(name)!
DELETE FROM target_sets WHERE name = :name;

-- name: target_set_names()
SELECT name FROM target_sets ORDER BY name;

-- name: target_set_member_ids(name)$
SELECT array_agg(verification_id) FROM target_set_members WHERE name = :name;

-- name: records_of_saved(name)$
SELECT jsonb_agg(jsonb_build_object('ids', verification_id || completed_by))
FROM target_set_members WHERE name = :name;

-- name: records_of_picked(ids)$
SELECT jsonb_agg(jsonb_build_object('ids', ids)) FROM verifications, telling_records(week, ip, port)
WHERE id = ANY (:ids::bigint[]);

-- name: described_targets(records)
-- Takes {"ids": [...]} for each target: the verifications that tell of it.
SELECT id, scan_id, week, seen, imported, time, ip, port, status, quic_version, alpn,
       do53_udp, do53_tcp, dot, doh, doh3, dox, country, continent, asn, first_seen, last_seen,
       as_name, certificate, trusted, resumption, zero_rtt, ddr, id AS verification_id, record,
       quic_library, quic_fingerprint, client ->> 'server_name' AS server_name,
       operator_unless(operator, (SELECT addresses FROM opted_out)) AS operator, honest, dnssec, filters,
       CASE WHEN NOT egress <@ (SELECT addresses FROM opted_out) THEN egress END AS egress,
       ip <@ (SELECT addresses FROM opted_out) AS opted_out, client
FROM jsonb_to_recordset(:records) AS targets (ids bigint[]), sighting_from(ids), history_until(week, ip, port),
     client_details(record, (SELECT addresses FROM opted_out)) AS client
ORDER BY ip;

-- name: check_imported_records(scan_id)$
-- Fails if a record has a value of the wrong type, which would otherwise break a view later.
SELECT count(jsonb_populate_record(NULL::session_details, record))
     + count(jsonb_populate_record(NULL::certificate_details, nullif(record -> 'certificate', 'null')))
FROM verifications WHERE scan_id = :scan_id;

-- name: latest_doq_medians()
-- Over all vantage points. Where a connection had several queries, the first has the whole cost.
SELECT ip, percentile_cont(0.5) WITHIN GROUP (ORDER BY total_ms) FROM timed_samples
WHERE protocol = 'doq' AND total_ms IS NOT NULL AND position = 1
  AND campaign_id = (SELECT max(campaign_id) FROM timed_samples WHERE protocol = 'doq')
GROUP BY ip;
