-- The trends with a row for each week and key.

CREATE VIEW breakdowns AS
SELECT week, measure AS dimension, key, addresses AS resolvers, addresses::float8 / doq AS share
FROM weekly_counts JOIN (
    SELECT week, addresses AS doq FROM weekly_counts WHERE measure = 'support' AND key = 'doq'
) AS totals USING (week)
WHERE measure IN ('port', 'version', 'alpn', 'library', 'country', 'continent', 'asn', 'family');
COMMENT ON VIEW breakdowns IS 'The adoption_by views but those by probe and operator in one, with the key as text.';

CREATE VIEW adoption_by_port AS
SELECT week, key::integer AS port, resolvers, share FROM breakdowns WHERE dimension = 'port' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_port IS 'Resolver addresses on each port, and their share of the week''s doq.';

CREATE VIEW adoption_by_version AS
SELECT week, key AS version, resolvers, share FROM breakdowns WHERE dimension = 'version' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_version IS 'Resolver addresses that negotiated each QUIC version, and their share of the week''s doq.';

CREATE VIEW adoption_by_alpn AS
SELECT week, key AS alpn, resolvers, share FROM breakdowns WHERE dimension = 'alpn' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_alpn IS 'Resolver addresses that negotiated each ALPN, and their share of the week''s doq.';

CREATE VIEW adoption_by_library AS
SELECT week, key AS library, resolvers, share FROM breakdowns WHERE dimension = 'library' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_library IS
    'Resolver addresses that run each QUIC library, and their share of the week''s doq.';

CREATE VIEW adoption_by_country AS
SELECT week, key AS country, resolvers, share FROM breakdowns WHERE dimension = 'country' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_country IS 'Resolver addresses in each country, and their share of the week''s doq.';

CREATE VIEW adoption_by_continent AS
SELECT week, key AS continent, resolvers, share FROM breakdowns WHERE dimension = 'continent' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_continent IS 'Resolver addresses on each continent, and their share of the week''s doq.';

CREATE VIEW adoption_by_asn AS
SELECT week, key::bigint AS asn, resolvers, share FROM breakdowns WHERE dimension = 'asn' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_asn IS 'Resolver addresses in each AS, and their share of the week''s doq.';

CREATE VIEW adoption_by_probe AS
WITH sent AS (
    SELECT DISTINCT week, unnest(probes) AS key FROM scans
), counts AS (
    SELECT week, measure, key, addresses FROM weekly_counts
    WHERE measure IN ('responders', 'found', 'found_alone') AND key IS NOT NULL
    UNION ALL SELECT week, NULL, key, 0 FROM sent
), probes AS (
    SELECT week, key AS probe,
           coalesce(max(addresses) FILTER (WHERE measure = 'responders'), 0) AS responders,
           coalesce(max(addresses) FILTER (WHERE measure = 'found'), 0) AS resolvers,
           coalesce(max(addresses) FILTER (WHERE measure = 'found_alone'), 0) AS found_alone
    FROM counts GROUP BY week, key
)
SELECT week, probe, probes.responders,
       CASE WHEN doq IS NOT NULL THEN resolvers END AS resolvers,
       resolvers::float8 / nullif(doq, 0) AS share,
       CASE WHEN doq IS NOT NULL THEN found_alone END AS found_alone
FROM probes JOIN adoption_weekly USING (week)
ORDER BY week, resolvers DESC, probe;
COMMENT ON VIEW adoption_by_probe IS
    'For each probe sent: the addresses that answered it, the resolvers among them, and the resolvers that '
    'answered no other probe.';

CREATE VIEW adoption_by_family AS
SELECT week, key AS family, resolvers, share FROM breakdowns WHERE dimension = 'family' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_family IS 'Resolver addresses in IPv4 and in IPv6, and their share of the week''s doq.';

CREATE VIEW adoption_by_operator AS
SELECT week, operator, weekly_operators.addresses AS resolvers, weekly_operators.addresses::float8 / doq AS share
FROM weekly_operators JOIN (
    SELECT week, addresses AS doq FROM weekly_counts WHERE measure = 'support' AND key = 'doq'
) AS totals USING (week)
WHERE operator IS NULL OR NOT (SELECT addresses FROM opted_out) @> ALL (ips)
                          AND operator_unless(operator, (SELECT addresses FROM opted_out)) IS NOT NULL
ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_operator IS
    'Resolver addresses of each operator, and their share of the week''s doq. An operator is left out of a week '
    'if all its addresses of that week have opted out, or if its name spells an opted-out address.';
