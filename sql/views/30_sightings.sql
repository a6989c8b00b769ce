-- What is known of an endpoint in a week: for each value, the last record that has one.

CREATE VIEW sightings AS
SELECT id, scan_id, week, seen, imported, time, ip, port, status, quic_version, alpn,
       do53_udp, do53_tcp, dot, doh, doh3, CASE WHEN was_queried(status, failure, stage, alpn) THEN dox END AS dox,
       country, continent, asn, as_name, certificate, trusted, resumption, zero_rtt, own_ddr AS ddr, record,
       CASE WHEN quic_fingerprint IS NULL THEN quic_library
            ELSE (SELECT library FROM quic_labels WHERE fingerprint = quic_fingerprint)
       END AS quic_library,
       quic_fingerprint, server_name, was_queried(status, failure, stage, alpn) AS queried,
       CASE WHEN coalesce(trusted_name, imported_name) IS NULL THEN 'key:' || left(coalesce(spki_sha256, certificate), 16)
            ELSE (SELECT domain FROM name_domains WHERE name = coalesce(trusted_name, imported_name))
       END AS operator,
       honest, dnssec, filters, egress, audited, post_quantum, spki_sha256, trusted_name
FROM verifications LEFT JOIN locations USING (week, ip)
WHERE verified;
COMMENT ON VIEW sightings IS 'A row for each time that an endpoint was verified, with its location that week.';

CREATE VIEW rated_sightings AS
SELECT id, week, ip, port, imported, seen, time, known, CASE WHEN imported THEN merit END AS merit
FROM verifications, LATERAL (
    SELECT was_queried(status, failure, stage, alpn)::int
           + (quic_version IS NOT NULL)::int * 2 + (alpn IS NOT NULL)::int * 4
           + (do53_udp IS NOT NULL)::int * 8 + (do53_tcp IS NOT NULL)::int * 16 + (dot IS NOT NULL)::int * 32
           + (doh IS NOT NULL)::int * 64 + (doh3 IS NOT NULL)::int * 128 + (own_ddr IS NOT NULL)::int * 256
           + (certificate IS NOT NULL)::int * 512 + (trusted IS NOT NULL)::int * 1024
           + (resumption IS NOT NULL)::int * 2048 + (zero_rtt IS NOT NULL)::int * 4096
           + (coalesce(quic_fingerprint, quic_library) IS NOT NULL)::int * 8192
           + (audited IS NOT NULL)::int * 16384 + (post_quantum IS NOT NULL)::int * 32768
           + (coalesce(certificate, trusted_name, imported_name) IS NOT NULL)::int * 65536 AS known,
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
        ELSIF known.certificate = older.certificate THEN
            IF known.imported AND known.trusted_name IS NULL AND older.operator !~ '^key:' THEN
                known.operator := older.operator;  -- a row of `export` has no names
            END IF;
            known.trusted_name := coalesce(known.trusted_name, older.trusted_name);
            known.spki_sha256 := coalesce(known.spki_sha256, older.spki_sha256);
        ELSIF known.certificate IS NULL AND (older.certificate IS NOT NULL OR known.operator IS NULL) THEN
            known.operator := older.operator;  -- a certificate says more than an imported name
            known.trusted_name := older.trusted_name;
            known.spki_sha256 := older.spki_sha256;
        END IF;
        IF known.audited IS NULL THEN  -- an audit's findings belong together
            known.audited := older.audited;
            known.honest := older.honest;
            known.dnssec := older.dnssec;
            known.filters := older.filters;
            known.egress := older.egress;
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
        known.post_quantum := coalesce(known.post_quantum, older.post_quantum);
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

CREATE FUNCTION last_sightings(in_week date) RETURNS SETOF sightings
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
