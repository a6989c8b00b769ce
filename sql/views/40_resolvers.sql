-- Each endpoint that was ever verified.

CREATE VIEW endpoints AS
SELECT ip, port, min(seen) AS first_seen, max(seen) AS last_seen, max(week) AS last_week
FROM verifications WHERE verified GROUP BY ip, port;
COMMENT ON VIEW endpoints IS 'When each endpoint was first and last verified.';

CREATE FUNCTION history_until(in_week date, address inet, on_port integer)
RETURNS TABLE (first_seen timestamptz, last_seen timestamptz)
LANGUAGE sql STABLE AS $$
    SELECT min(seen), max(seen) FROM verifications
    WHERE verified AND ip = address AND port IS NOT DISTINCT FROM on_port AND week <= in_week
$$;
COMMENT ON FUNCTION history_until IS 'When an endpoint was first and last verified, as known at the end of a week.';

CREATE FUNCTION operator_unless(operator text, hidden ipranges) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN starts_with(operator, 'key:') OR NOT spells_address(operator, hidden) THEN operator END;
COMMENT ON FUNCTION operator_unless IS 'The operator, or NULL if it is a domain that spells one of the addresses.';

CREATE VIEW resolvers AS
SELECT endpoints.ip, endpoints.port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
       country, continent, asn, first_seen, last_seen,
       as_name, certificate, trusted, resumption, zero_rtt, ddr, id AS verification_id,
       quic_library, quic_fingerprint, name_unless(server_name, (SELECT addresses FROM opted_out)) AS server_name,
       operator_unless(operator, (SELECT addresses FROM opted_out)) AS operator, honest, dnssec, filters,
       CASE WHEN NOT egress <@ (SELECT addresses FROM opted_out) THEN egress END AS egress
-- Week by week, because a week's rows lie together on disk.
FROM (SELECT * FROM endpoints ORDER BY last_week, ip) AS endpoints,
     -- OFFSET keeps the two together. Apart, Postgres puts a cache between them that never has a hit.
     LATERAL (SELECT sighting.* FROM telling_records(last_week, ip, port), sighting_from(ids) AS sighting OFFSET 0) AS latest
ORDER BY ip, port;
COMMENT ON VIEW resolvers IS 'A row for each endpoint ever verified, as it was last seen. NULL: not probed.';

CREATE FUNCTION resolvers_in(in_week date) RETURNS SETOF resolvers
LANGUAGE sql STABLE AS $$
    SELECT ip, port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
           country, continent, asn, first_seen, last_seen,
           as_name, certificate, trusted, resumption, zero_rtt, ddr, id,
           quic_library, quic_fingerprint, name_unless(server_name, (SELECT addresses FROM opted_out)),
           operator_unless(operator, (SELECT addresses FROM opted_out)), honest, dnssec, filters,
           CASE WHEN NOT egress <@ (SELECT addresses FROM opted_out) THEN egress END
    FROM last_sightings(monday_of(in_week)), history_until(week, ip, port)
$$;
COMMENT ON FUNCTION resolvers_in IS 'The resolvers of the week that holds a date, as they were in that week.';
