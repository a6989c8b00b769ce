-- name: unlocated_addresses(week)
SELECT ip FROM (
    SELECT week, ip, false AS located FROM verifications WHERE verified AND week = coalesce(:week, week)
    UNION ALL
    SELECT week, ip, true FROM locations
    WHERE week = coalesce(:week, week) AND (country, continent, asn, as_name) IS NOT NULL AND NOT country_of_as
) AS addresses
GROUP BY ip HAVING count(DISTINCT week) > count(*) FILTER (WHERE located);

-- name: stored_places(ips, week)
SELECT week, ip, country, continent, asn, as_name, coalesce(country_of_as, false) AS country_of_as,
       EXISTS (SELECT FROM location_claims WHERE week = weeks.week AND ip = given.ip) AS claimed
FROM unnest(:ips::inet[]) AS given (ip) CROSS JOIN LATERAL (
    SELECT DISTINCT week FROM verifications WHERE verified AND ip = given.ip AND week = coalesce(:week, week)
) AS weeks LEFT JOIN locations USING (week, ip);

-- name: write_locations(places)!
WITH written AS (
    INSERT INTO locations SELECT * FROM jsonb_populate_recordset(NULL::locations, :places)
    ON CONFLICT (week, ip) DO UPDATE
    SET country = excluded.country, continent = excluded.continent, asn = excluded.asn,
        as_name = excluded.as_name, country_of_as = excluded.country_of_as
    RETURNING week
)
UPDATE scans SET revision = revision + 1 WHERE week IN (SELECT week FROM written);

-- name: add_location_claims(claims)!
INSERT INTO location_claims (scan_id, week, ip, country, continent, asn, as_name, country_of_as)
SELECT scan_id, week, ip, country, continent, asn, as_name, country_of_as
FROM jsonb_populate_recordset(NULL::location_claims, :claims);

-- name: remove_locations_of_scan(scan_id)
-- Those of the addresses that nothing else verified in its week.
DELETE FROM locations
WHERE week = (SELECT week FROM scans WHERE id = :scan_id) AND NOT EXISTS (
    SELECT FROM verifications WHERE verified AND week = locations.week AND ip = locations.ip AND scan_id <> :scan_id
)
RETURNING ip;

-- name: places_claimed_by(scan_id)
SELECT locations.*, (
    SELECT coalesce(jsonb_agg(other ORDER BY id), '[]') FROM location_claims AS other
    WHERE week = locations.week AND ip = locations.ip AND scan_id IS DISTINCT FROM :scan_id
) AS other_claims
FROM locations WHERE (week, ip) IN (SELECT week, ip FROM location_claims WHERE scan_id = :scan_id);

-- name: remove_empty_locations(scan_id)!
DELETE FROM locations
WHERE week = (SELECT week FROM scans WHERE id = :scan_id) AND (country, continent, asn, as_name) IS NULL;
