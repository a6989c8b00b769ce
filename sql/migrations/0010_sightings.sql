-- What is known of an endpoint in a week: for each value, the last record that has one.

CREATE FUNCTION was_queried(status text, failure text, stage text, alpn text) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN status <> 'handshake' OR CASE
    WHEN failure IS NOT NULL THEN failure NOT IN ('excluded', 'local_error')
    ELSE alpn IS NOT NULL AND stage IS DISTINCT FROM 'handshake'
END;
COMMENT ON FUNCTION was_queried IS
    'Whether a verified record says how a query fared. An import may know only that there was a handshake.';

CREATE OR REPLACE VIEW sightings AS
SELECT id, scan_id, week, seen, imported, time, ip, port, status, quic_version, alpn,
       do53_udp, do53_tcp, dot, doh, doh3, CASE WHEN was_queried(status, failure, stage, alpn) THEN dox END AS dox,
       country, continent, asn, as_name, certificate, trusted, resumption, zero_rtt, own_ddr AS ddr, record,
       CASE WHEN quic_fingerprint IS NULL THEN quic_library
            ELSE (SELECT library FROM quic_labels WHERE fingerprint = quic_fingerprint)
       END AS quic_library,
       quic_fingerprint, server_name, was_queried(status, failure, stage, alpn) AS queried
FROM verifications LEFT JOIN locations USING (week, ip)
WHERE verified;

CREATE VIEW rated_sightings AS
SELECT id, week, ip, port, imported, seen, time, known, CASE WHEN imported THEN merit END AS merit
FROM verifications, LATERAL (
    SELECT was_queried(status, failure, stage, alpn)::int
           + (quic_version IS NOT NULL)::int * 2 + (alpn IS NOT NULL)::int * 4
           + (do53_udp IS NOT NULL)::int * 8 + (do53_tcp IS NOT NULL)::int * 16 + (dot IS NOT NULL)::int * 32
           + (doh IS NOT NULL)::int * 64 + (doh3 IS NOT NULL)::int * 128 + (own_ddr IS NOT NULL)::int * 256
           + (certificate IS NOT NULL)::int * 512 + (trusted IS NOT NULL)::int * 1024
           + (resumption IS NOT NULL)::int * 2048 + (zero_rtt IS NOT NULL)::int * 4096
           + (coalesce(quic_fingerprint, quic_library) IS NOT NULL)::int * 8192 AS known,
           array_position('{handshake,answered,resolves}', status) * 100 + cardinality(array_positions(
               ARRAY[do53_udp, do53_tcp, dot, doh, doh3, own_ddr, trusted, resumption, zero_rtt], true
           )) AS merit
) AS measures
WHERE verified;
COMMENT ON VIEW rated_sightings IS
    'Each sighting with a bit in "known" for each value that it has. An import''s merit grows with what it found.';

CREATE FUNCTION telling_records(in_week date, address inet, on_port integer) RETURNS TABLE (ids bigint[])
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN NOT (array_agg(imported))[1] AND (array_agg(known))[1] = bit_or(known)
                THEN (array_agg(id))[:1] ELSE array_agg(id) END
    FROM (
        SELECT id, imported, known FROM rated_sightings
        WHERE week = in_week AND ip = address AND (port = on_port OR port IS NULL)
        -- Imported rows of one day have no order, so of those the one that found more wins.
        ORDER BY port IS NULL, known = 0, imported, seen DESC, time DESC, merit DESC, id DESC
    ) AS in_order
$$;
COMMENT ON FUNCTION telling_records IS
    'An endpoint''s verifications of a week, from the one that counts first. A measurement that leaves the others '
    'nothing to add stands alone. A record without a port tells of every port.';

CREATE FUNCTION completed(newer jsonb, older jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN jsonb_typeof(newer) = 'object' AND jsonb_typeof(older) = 'object'
        THEN newer || older || jsonb_strip_nulls(newer)
    ELSE coalesce(nullif(newer, 'null'), older, 'null')
END;
COMMENT ON FUNCTION completed IS 'A JSON object, with what it lacks taken from another.';

CREATE FUNCTION merged_sighting(ids bigint[]) RETURNS SETOF sightings
LANGUAGE plpgsql STABLE ROWS 1 AS $$
DECLARE
    outcome CONSTANT text[] := '{status,failure,stage,detail,rcode}';
    known sightings;
    older sightings;
    older_id bigint;
    name text;
BEGIN
    SELECT * INTO known FROM sightings WHERE id = ids[1];
    FOREACH older_id IN ARRAY ids[2:] LOOP
        SELECT * INTO older FROM sightings WHERE id = older_id;
        CONTINUE WHEN NOT FOUND;
        IF older.queried AND NOT known.queried THEN
            known.status := older.status;
            known.queried := true;
            known.record := known.record - outcome;
        ELSE
            older.record := older.record - outcome;
        END IF;
        IF known.certificate <> older.certificate THEN
            older.trusted := NULL;
            older.record := older.record - 'certificate';
        END IF;
        IF NOT known.imported THEN  -- a measurement without a name needed none
            older.server_name := NULL;
            older.record := older.record - 'server_name' #- '{certificate,valid_for_name}';
        END IF;
        IF coalesce(known.quic_fingerprint, known.quic_library) IS NULL THEN
            known.quic_fingerprint := older.quic_fingerprint;
            known.quic_library := older.quic_library;
        END IF;
        known.quic_version := coalesce(known.quic_version, older.quic_version);
        known.alpn := coalesce(known.alpn, older.alpn);
        known.do53_udp := coalesce(known.do53_udp, older.do53_udp);
        known.do53_tcp := coalesce(known.do53_tcp, older.do53_tcp);
        known.dot := coalesce(known.dot, older.dot);
        known.doh := coalesce(known.doh, older.doh);
        known.doh3 := coalesce(known.doh3, older.doh3);
        known.certificate := coalesce(known.certificate, older.certificate);
        known.trusted := coalesce(known.trusted, older.trusted);
        known.resumption := coalesce(known.resumption, older.resumption);
        known.zero_rtt := coalesce(known.zero_rtt, older.zero_rtt);
        known.ddr := coalesce(known.ddr, older.ddr);
        known.server_name := coalesce(known.server_name, older.server_name);

        FOREACH name IN ARRAY '{do53_udp,do53_tcp,dot,doh,doh3}'::text[] LOOP
            IF supports(known.record -> 'protocols' -> name) IS NULL
               AND supports(older.record -> 'protocols' -> name) IS NOT NULL THEN
                known.record := known.record || jsonb_build_object('protocols', completed(
                    jsonb_build_object(name, older.record -> 'protocols' -> name), known.record -> 'protocols'
                ));
            END IF;
        END LOOP;
        known.record := completed(known.record, older.record) || jsonb_build_object(
            'certificate', completed(known.record -> 'certificate', older.record -> 'certificate')
        );
    END LOOP;
    known.dox := CASE WHEN known.queried THEN
        (known.status <> 'handshake')::int * known.do53_udp::int * known.do53_tcp::int * known.dot::int
        * known.doh::int = 1
    END;
    RETURN NEXT known;
END $$;
COMMENT ON FUNCTION merged_sighting IS 'The first of these sightings, with what it does not know taken from the next.';

CREATE FUNCTION sighting_from(ids bigint[]) RETURNS SETOF sightings
LANGUAGE sql STABLE AS $$
    SELECT * FROM sightings WHERE id = ids[1] AND cardinality(ids) = 1
    UNION ALL
    SELECT * FROM merged_sighting(ids) WHERE cardinality(ids) > 1
$$;
COMMENT ON FUNCTION sighting_from IS 'merged_sighting, with a quick way for the usual case of one record.';

CREATE OR REPLACE FUNCTION last_sightings(in_week date) RETURNS SETOF sightings
LANGUAGE sql STABLE AS $$
    SELECT sighting.*
    FROM (
        SELECT ip, coalesce(array_agg(DISTINCT port) FILTER (WHERE port IS NOT NULL), '{NULL}') AS ports
        FROM verifications WHERE verified AND week = in_week GROUP BY ip
    ) AS addresses, unnest(ports) AS one (port), telling_records(in_week, ip, port), sighting_from(ids) AS sighting
$$;
COMMENT ON FUNCTION last_sightings IS
    'Each endpoint of a week once, with each value as last measured, or else as last imported. '
    'A row without a port yields to one with a port.';

-- Resolvers

CREATE OR REPLACE VIEW resolvers AS
SELECT endpoints.ip, endpoints.port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
       country, continent, asn, first_seen, last_seen,
       as_name, certificate, trusted, resumption, zero_rtt, ddr, id AS verification_id,
       quic_library, quic_fingerprint, name_unless(server_name, (SELECT addresses FROM opted_out)) AS server_name
-- Week by week, because a week's rows lie together on disk.
FROM (SELECT * FROM endpoints ORDER BY last_week, ip) AS endpoints,
     telling_records(last_week, ip, port), sighting_from(ids)
ORDER BY ip, port;

CREATE FUNCTION history_until(in_week date, address inet, on_port integer)
RETURNS TABLE (first_seen timestamptz, last_seen timestamptz)
LANGUAGE sql STABLE AS $$
    SELECT min(seen), max(seen) FROM verifications
    WHERE verified AND ip = address AND port IS NOT DISTINCT FROM on_port AND week <= in_week
$$;
COMMENT ON FUNCTION history_until IS 'When an endpoint was first and last verified, as known at the end of a week.';

CREATE OR REPLACE FUNCTION resolvers_in(in_week date) RETURNS SETOF resolvers
LANGUAGE sql STABLE AS $$
    SELECT ip, port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
           country, continent, asn, first_seen, last_seen,
           as_name, certificate, trusted, resumption, zero_rtt, ddr, id,
           quic_library, quic_fingerprint, name_unless(server_name, (SELECT addresses FROM opted_out))
    FROM last_sightings(week_of(in_week::timestamp AT TIME ZONE 'UTC')), history_until(week, ip, port)
$$;

ALTER TABLE target_set_members ADD completed_by bigint[] NOT NULL DEFAULT '{}';
COMMENT ON COLUMN target_set_members.completed_by IS 'The verifications that knew what this one did not, in order.';

CREATE FUNCTION client_details(record jsonb, hidden ipranges) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    whole jsonb := record || '{}';  -- unpacks the stored value once, and not for each field
BEGIN
    RETURN jsonb_build_object(
        'server_name', name_unless(whole ->> 'server_name', hidden),
        'framing', whole -> 'framing', 'versions', whole -> 'versions', 'alpns', whole -> 'alpns',
        'names', names_without(certificate_names(whole), hidden),
        'valid_for_name', whole #> '{certificate,valid_for_name}',
        'valid_for_address', whole #> '{certificate,valid_for_address}',
        'not_after', whole #> '{certificate,not_after}'
    );
END $$;
COMMENT ON FUNCTION client_details IS
    'What a DNS client needs of a verification record, less the names that spell a hidden address.';

-- The latest week

CREATE OR REPLACE VIEW operators AS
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

CREATE OR REPLACE VIEW resolver_details AS
SELECT latest_week.week, ip, port, id AS verification_id,
       versions, alpns, framing, rcode, name_unless(doq.server_name, hidden) AS server_name,
       doq.resumption, ticket_lifetime, doq.zero_rtt, new_token, retry,
       idle_timeout, amplification_limited, asks_client_certificate,
       certificate, names_without(names, hidden) AS names,
       name_unless(subject, hidden) AS subject, name_unless(issuer, hidden) AS issuer,
       not_before, not_after, key_type, chain_length, chain_bytes, leaf.trusted, valid_for_address, valid_for_name,
       record #>> '{protocols,dot,tls_version}' AS dot_tls_version,
       record #>> '{protocols,doh,tls_version}' AS doh_tls_version,
       record #>> '{protocols,doh,http_version}' AS doh_http_version,
       record #>> '{protocols,doh,path}' AS doh_path,
       record #>> '{protocols,do53_tcp,fast_open}' = 'true' AS tcp_fast_open,
       record #>> '{protocols,do53_tcp,keepalive}' = 'true' AS tcp_keepalive,
       CASE WHEN ddr IS NOT NULL THEN (
           SELECT coalesce(jsonb_agg(each || jsonb_build_object('own', is_own(each, ip, record))), '[]')
           FROM jsonb_array_elements(record -> 'ddr') AS each
       ) END AS designations,
       quic_library, quic_fingerprint
FROM latest_week, last_sightings(latest_week.week),
     LATERAL (SELECT (SELECT addresses FROM opted_out) AS hidden) AS optouts,
     jsonb_populate_record(NULL::session_details, record) AS doq,
     jsonb_populate_record(NULL::certificate_details, nullif(record -> 'certificate', 'null')) AS leaf;
COMMENT ON VIEW resolver_details IS
    'The latest week''s endpoints, with the rest of their records as columns. '
    'A certificate''s or server''s name that spells an opted-out address is left out.';
