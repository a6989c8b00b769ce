-- name: new_names(scan_id, ips)$
SELECT ARRAY(
    SELECT DISTINCT given FROM verifications, coalesce(trusted_name, imported_name) AS given
    WHERE scan_id = :scan_id AND ip = ANY (:ips::text[]::inet[]) AND verified AND given IS NOT NULL
      AND (SELECT domain FROM name_domains WHERE name = given) IS NULL
);

-- name: names_without_domain()$
SELECT ARRAY(SELECT name FROM name_domains WHERE domain IS NULL);

-- name: add_domains(names, domains)!
INSERT INTO name_domains SELECT * FROM unnest(:names::text[], :domains::text[])
ON CONFLICT (name) DO UPDATE SET domain = excluded.domain WHERE name_domains.domain IS NULL;

-- name: forget_all_counts()!
DELETE FROM counted_weeks;
