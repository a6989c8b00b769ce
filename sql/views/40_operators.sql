-- Who runs the resolvers.

CREATE VIEW operators AS
SELECT week, certificate,
       to_jsonb(names_without(certificate_names(record), (SELECT addresses FROM opted_out))) AS names,
       name_unless(record #>> '{certificate,issuer}', (SELECT addresses FROM opted_out)) AS issuer,
       trusted, addresses, asns, countries, ips
FROM (
    SELECT certificate, count(DISTINCT ip) AS addresses,
           array_remove(array_agg(DISTINCT asn), NULL) AS asns,
           array_remove(array_agg(DISTINCT country), NULL) AS countries,
           coalesce(array_agg(DISTINCT ip) FILTER (WHERE NOT ip <@ (SELECT addresses FROM opted_out)), '{}') AS ips
    -- With a subquery as its argument, Postgres would not inline the function, and would copy every record.
    FROM latest_week, last_sightings(latest_week.week)
    WHERE certificate IS NOT NULL GROUP BY certificate
) AS sharing JOIN (
    SELECT DISTINCT ON (certificate) certificate, id FROM verifications
    WHERE verified AND week = (SELECT week FROM latest_week)
    -- An imported row may give a certificate and not its names.
    ORDER BY certificate, imported, imported AND certificate_names(record) IS NULL, seen DESC, id DESC
) AS examples USING (certificate),
LATERAL (SELECT week, trusted, record FROM verifications WHERE id = examples.id LIMIT 1) AS example
WHERE ips <> '{}'
ORDER BY addresses DESC, certificate;
COMMENT ON VIEW operators IS
    'The latest week''s resolvers, grouped by the certificate that they share. Opted-out addresses are counted, '
    'but neither listed nor spelled by a name, and an operator with no other address is left out.';
