-- Which endpoints a scan covered.

CREATE FUNCTION set_contains(address_set bigint, ip inet) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT ranges @> ip FROM address_pieces
        WHERE set_id = address_set AND first_ip <= ip
        ORDER BY first_ip DESC LIMIT 1
    ), false);
END $$;
COMMENT ON FUNCTION set_contains IS 'Whether an address is in a row of address_sets.';

CREATE FUNCTION ranges_of(address_set bigint) RETURNS ipranges
LANGUAGE sql STABLE AS $$
    SELECT coalesce(range_agg(span), '{}') FROM address_pieces, unnest(ranges) AS span WHERE set_id = address_set
$$;
COMMENT ON FUNCTION ranges_of IS 'A row of address_sets as one value.';

CREATE FUNCTION bounds_of(address_set bigint) RETURNS ipranges
LANGUAGE sql STABLE AS $$
    SELECT coalesce(range_agg(span), '{}') FROM (
        SELECT iprange(min(lower(piece)), max(upper(piece)), '[]') AS span
        FROM address_pieces, unnest(ranges) AS piece
        WHERE set_id = address_set AND first_ip = ANY (ARRAY(
            SELECT unnest(ARRAY[min(first_ip), max(first_ip)]) FROM address_pieces
            WHERE set_id = address_set GROUP BY family(first_ip)
        ))
        GROUP BY family(lower(piece))
    ) AS families
$$;
COMMENT ON FUNCTION bounds_of IS 'In each family, all from the first address of a set to its last.';

CREATE FUNCTION scan_covers(scan bigint, ip inet, on_port integer) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT bool_and(set_contains(set_id, ip)) FROM coverage
        WHERE scan_id = scan AND (port IS NULL OR port = on_port)
    ), false) AND NOT EXISTS (
        SELECT FROM coverage_gaps WHERE scan_id = scan AND set_contains(set_id, ip)
    ) AND NOT EXISTS (
        SELECT FROM scouted_pieces WHERE scan_id = scan
    );
END $$;
COMMENT ON FUNCTION scan_covers IS
    'Whether the endpoint is in the scan''s coverage, finished or not. A scouted scan has none until its end.';

CREATE FUNCTION ip_number(ip inet) RETURNS numeric
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT trunc(sum(get_byte(bytes, length(bytes) - 1 - place) * 256::numeric ^ place))
    FROM substr(inet_send(ip), 5) AS bytes, generate_series(0, length(bytes) - 1) AS place
);
COMMENT ON FUNCTION ip_number IS 'An address as a number, so that a range of any size can be measured.';

CREATE FUNCTION count_covered(scan bigint) RETURNS numeric
LANGUAGE sql STABLE AS $$
    WITH sets AS (
        SELECT DISTINCT * FROM (
            SELECT DISTINCT ON (port) set_id, addresses FROM coverage JOIN address_sets ON id = set_id
            WHERE scan_id = scan ORDER BY port, addresses, set_id
        ) AS smallest_of_each_port
    )
    SELECT CASE WHEN count(*) < 2 THEN min(addresses) ELSE (
        SELECT coalesce(sum(1 + CASE family(lower(span)) WHEN 4 THEN upper(span) - lower(span)
                                ELSE ip_number(upper(span)) - ip_number(lower(span)) END), 0)
        FROM unnest((
            SELECT range_agg(piece) FROM sets JOIN address_pieces USING (set_id), unnest(ranges) AS piece
        )) AS span
    ) END FROM sets
$$;
COMMENT ON FUNCTION count_covered IS 'How many addresses a scan covers on any port.';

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
