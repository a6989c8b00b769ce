-- name: last_resolver_week()$
SELECT week FROM latest_week;

-- name: resolver_weeks()
SELECT DISTINCT week FROM scans WHERE kind <> 'imported_responders' ORDER BY week;

-- name: is_inventory_empty()$
SELECT NOT EXISTS (SELECT FROM scans);

-- name: week_is_complete(week)$
SELECT complete FROM adoption_weekly WHERE week = :week;

-- name: resolvers_of_week(week)
SELECT resolvers.*, resolvers.ip <@ (SELECT addresses FROM opted_out) AS opted_out,
       (SELECT jsonb_build_array(record -> 'server_name', record #> '{certificate,valid_for_name}',
                                 record #> '{certificate,names}')
        FROM verifications WHERE id = verification_id) AS naming
FROM resolvers_in(:week) AS resolvers
ORDER BY ip, port;

-- name: verified_in_all_weeks(weeks)
SELECT ip FROM verifications WHERE verified AND week = ANY (:weeks::date[])
GROUP BY ip HAVING count(DISTINCT week) = cardinality(:weeks::date[]);

-- name: add_target_set(name, week, criteria)$
INSERT INTO target_sets (name, week, criteria) VALUES (:name, :week, :criteria)
ON CONFLICT DO NOTHING RETURNING true;

-- name: add_target_set_members(name, ids)!
INSERT INTO target_set_members SELECT :name, unnest(:ids::bigint[]) ON CONFLICT DO NOTHING;

-- name: remove_target_set(name)!
DELETE FROM target_sets WHERE name = :name;

-- name: target_set_names()
SELECT name FROM target_sets ORDER BY name;

-- name: target_set_member_ids(name)$
SELECT array_agg(verification_id) FROM target_set_members WHERE name = :name;

-- name: saved_targets(name)
SELECT sightings.*, first_seen, last_seen, verification_id,
       ip <@ (SELECT addresses FROM opted_out) AS opted_out,
       jsonb_build_array(record -> 'server_name', record #> '{certificate,valid_for_name}',
                         record #> '{certificate,names}') AS naming
FROM target_set_members JOIN sightings ON id = verification_id, LATERAL (
    SELECT min(seen) AS first_seen, max(seen) AS last_seen FROM verifications
    WHERE verified AND ip = sightings.ip AND port IS NOT DISTINCT FROM sightings.port
) AS history
WHERE name = :name
ORDER BY ip;

-- name: check_imported_records(scan_id)$
-- Fails if a record has a value of the wrong type, which would otherwise break a view later.
SELECT count(jsonb_populate_record(NULL::session_details, record))
     + count(jsonb_populate_record(NULL::certificate_details, nullif(record -> 'certificate', 'null')))
FROM verifications WHERE scan_id = :scan_id;

-- name: unlocated_addresses(week)
SELECT ip FROM (
    SELECT week, ip, false AS located FROM verifications WHERE verified AND week = coalesce(:week, week)
    UNION ALL
    SELECT week, ip, true FROM locations
    WHERE week = coalesce(:week, week) AND (country, continent, asn, as_name) IS NOT NULL
) AS addresses
GROUP BY ip HAVING count(DISTINCT week) > count(*) FILTER (WHERE located);

-- name: fill_locations(week, places)$
-- A name is taken only for the AS that is stored, and a continent only for the country that is stored.
WITH filled AS (
    INSERT INTO locations AS stored (week, ip, country, continent, asn, as_name)
    SELECT week, ip, country, continent, asn, as_name
    FROM jsonb_populate_recordset(NULL::locations, :places) AS place (unused), LATERAL (
        SELECT DISTINCT week FROM verifications WHERE verified AND ip = place.ip AND week = coalesce(:week, week)
    ) AS weeks
    ON CONFLICT (week, ip) DO UPDATE SET
        country = coalesce(stored.country, excluded.country),
        continent = coalesce(stored.continent,
                             CASE WHEN stored.country <> excluded.country THEN NULL ELSE excluded.continent END),
        asn = coalesce(stored.asn, excluded.asn),
        as_name = coalesce(stored.as_name,
                           CASE WHEN stored.asn <> excluded.asn THEN NULL ELSE excluded.as_name END)
    WHERE stored.country IS NULL AND excluded.country IS NOT NULL
       OR stored.asn IS NULL AND excluded.asn IS NOT NULL
       OR stored.continent IS NULL AND excluded.continent IS NOT NULL
          AND (stored.country <> excluded.country) IS NOT TRUE
       OR stored.as_name IS NULL AND excluded.as_name IS NOT NULL AND stored.asn = excluded.asn
    RETURNING week, ip
), revised AS (
    UPDATE scans SET revision = revision + 1 WHERE week IN (SELECT week FROM filled)
)
SELECT count(DISTINCT ip) FROM filled;
