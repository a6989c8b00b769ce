-- DDR

CREATE FUNCTION certifies(record jsonb, target text) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN EXISTS (
    SELECT FROM jsonb_array_elements_text(
        jsonb_path_query_array(record, '$.certificate.names[*]')
        || jsonb_path_query_array(record, '$.protocols.*.certificate.names[*]')
    ) AS name, lower(rtrim(target, '.')) AS wanted
    WHERE lower(rtrim(name, '.')) IN (wanted, '*' || substring(wanted FROM '^[^.]+(\..+)'))
);
COMMENT ON FUNCTION certifies IS 'Whether any certificate in a verification record covers a name.';

CREATE FUNCTION is_own(designation jsonb, ip inet, record jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN designation ? 'own' THEN designation -> 'own' = 'true'
    -- An imported row says that there were designations, and not which.
    WHEN NOT designation ? 'target' THEN true
    ELSE coalesce(designation -> 'addresses' ? host(ip), false) OR certifies(record, designation ->> 'target')
END;
COMMENT ON FUNCTION is_own IS
    'Whether a DDR record describes the host that gave it. One that was stored without "own" is judged as the '
    'verifier would: by its addresses, and by the host''s certificates.';

CREATE FUNCTION has_own_designation(ip inet, record jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM jsonb_array_elements(record -> 'ddr') AS each WHERE is_own(each, ip, record));

-- Records

ALTER TABLE verifications
    ADD own_ddr boolean GENERATED ALWAYS AS (
        CASE WHEN jsonb_typeof(record -> 'ddr') = 'array' THEN has_own_designation(ip, record) END
    ) STORED,
    ADD server_name text GENERATED ALWAYS AS (record ->> 'server_name') STORED,
    ADD quic_fingerprint text GENERATED ALWAYS AS (record ->> 'quic_fingerprint') STORED,
    ADD quic_library text GENERATED ALWAYS AS (record ->> 'quic_library') STORED,
    DROP CONSTRAINT verifications_scan_id_ip_port_status_conclusive_key;
COMMENT ON COLUMN verifications.ddr IS 'Whether it gave any DDR record, even a relayed one. The views count own_ddr.';
COMMENT ON COLUMN verifications.quic_library IS 'As labelled at the time. The views take the label from quic_labels.';

-- A resumed scan repeats some endpoints, and only a different outcome is news.
-- An import keeps every row, since each may know something else.
CREATE UNIQUE INDEX verifications_by_scan
ON verifications (scan_id, ip, port, status, conclusive, (CASE WHEN imported THEN id ELSE 0 END));

CREATE TABLE quic_labels (
    fingerprint text NOT NULL,
    library     text,
    -- A hash, because an imported fingerprint may be too long for a B-tree.
    EXCLUDE USING hash (fingerprint WITH =)
);
COMMENT ON TABLE quic_labels IS
    'The QUIC library behind each stored fingerprint, by the signatures of the doqscan that last opened the inventory.';

-- Opt-outs that concern an import

CREATE FUNCTION ip_number(ip inet) RETURNS numeric
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT trunc(sum(get_byte(bytes, length(bytes) - 1 - place) * 256::numeric ^ place))
    FROM substr(inet_send(ip), 5) AS bytes, generate_series(0, length(bytes) - 1) AS place
);

CREATE PROCEDURE note_import_optouts(scan bigint)
LANGUAGE plpgsql AS $$
DECLARE
    held ipranges := (
        SELECT range_agg(iprange(first_ip, last_ip, '[]')) FROM optouts, scans
        WHERE scans.id = scan AND added <= created AND added < started + interval '24 hours'
          AND coalesce(least(removed, until), 'infinity') > started
    );
    its_digest bytea := sha256(convert_to(held::text, 'UTF8'));
    new_set bigint;
BEGIN
    DELETE FROM coverage_gaps WHERE scan_id = scan AND reason = 'optout';
    IF held IS NULL THEN
        RETURN;
    END IF;
    INSERT INTO address_sets (digest, addresses)
    SELECT its_digest, sum(ip_number(upper(span)) - ip_number(lower(span)) + 1) FROM unnest(held) AS span
    ON CONFLICT DO NOTHING RETURNING id INTO new_set;
    INSERT INTO address_pieces
    SELECT new_set, min(lower(span)), range_agg(span) FROM unnest(held) WITH ORDINALITY AS spans (span, place)
    WHERE new_set IS NOT NULL GROUP BY (place - 1) / 32;
    INSERT INTO coverage_gaps SELECT scan, 'optout', id FROM address_sets WHERE digest = its_digest;
END $$;
COMMENT ON PROCEDURE note_import_optouts IS
    'Takes the opt-outs that held on the day of an imported scan out of its coverage. Later ones did not bind it.';

DO $$
DECLARE
    scan bigint;
BEGIN
    FOR scan IN SELECT id FROM scans WHERE kind = 'imported_resolvers' LOOP
        CALL note_import_optouts(scan);
    END LOOP;
END $$;
