-- Host names that spell an address. Each reading errs on the wide side: a name that is hidden in vain costs
-- little, and one that is shown publishes an address whose owner opted out.

CREATE FUNCTION ipv4_both_ways(octets integer[]) RETURNS inet[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN 255 >= ALL (octets) THEN ARRAY[
    '0.0.0.0'::inet + (((octets[1] * 256::bigint + octets[2]) * 256 + octets[3]) * 256 + octets[4]),
    '0.0.0.0'::inet + (((octets[4] * 256::bigint + octets[3]) * 256 + octets[2]) * 256 + octets[1])
] END;
COMMENT ON FUNCTION ipv4_both_ways IS 'Four octets as an address, forwards and reversed. NULL if one is above 255.';

CREATE FUNCTION spelled_ipv4(name text) RETURNS inet[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    spelled inet[] := '{}';
    octets integer[] := '{}';
    run text;
    hex text;
    packed bytea;
BEGIN
    -- 127-4-0-2, 2.0.4.127, ip127x004x000x002, 127004000002, and 2130968578
    FOREACH run IN ARRAY regexp_split_to_array(name, '[^0-9]+') LOOP
        IF length(run) BETWEEN 8 AND 10 THEN
            spelled := spelled || CASE WHEN run::bigint < 2 ^ 32 THEN ARRAY['0.0.0.0'::inet + run::bigint] END;
        END IF;
        FOR rest IN REVERSE length(run)..1 BY 3 LOOP
            octets := octets || right(left(run, length(run) - (rest - 1) / 3 * 3), 3)::integer;
        END LOOP;
    END LOOP;
    FOR head IN 1..cardinality(octets) - 3 LOOP
        spelled := spelled || ipv4_both_ways(octets[head:head + 3]);
    END LOOP;

    -- 7f040002, 7f-04-00-02 and 7f04-0002. A word beside it may lend it digits, as in node7f040002.
    FOR hex IN
        SELECT substr(digits, start, 8)
        FROM regexp_matches(name, '[0-9a-f]{8,}|[0-9a-f]{2,}(?:[-._][0-9a-f]{2,}){1,}', 'g') AS runs (part),
             translate(part[1], '-._', '') AS digits, generate_series(1, length(digits) - 7) AS start
        WHERE part[1] !~ '[0-9a-f]{17}'  -- a hash would spell dozens of addresses by chance
    LOOP
        packed := decode(hex, 'hex');
        spelled := spelled || ipv4_both_ways(
            ARRAY[get_byte(packed, 0), get_byte(packed, 1), get_byte(packed, 2), get_byte(packed, 3)]
        );
    END LOOP;
    RETURN spelled;
END $$;
COMMENT ON FUNCTION spelled_ipv4 IS 'Every IPv4 address that a name in lower case may spell.';

CREATE FUNCTION spelled_ipv6(name text) RETURNS inet[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    spelled inet[] := '{}';
    run text;
    digits text;
    groups text[];
BEGIN
    FOR run IN SELECT (regexp_matches(name, '[0-9a-f][-._:0-9a-f]{4,}', 'g'))[1] LOOP
        -- All 32 digits, forwards or as under ip6.arpa, with or without anything between them
        digits := translate(run, '-._:', '');
        IF length(digits) >= 32 THEN
            spelled := spelled || ARRAY(
                SELECT regexp_replace(substr(way, start, 32), '(....)(?!$)', '\1:', 'g')::inet
                FROM unnest(ARRAY[digits, reverse(digits)]) AS way, generate_series(1, length(way) - 31) AS start
            );
        END IF;

        -- 2001-db8-0-0-0-0-0-1, and 2001-db8--1, where an empty group stands for the zeros.
        groups := regexp_split_to_array(run, '[-._:]');
        CONTINUE WHEN cardinality(groups) < 8 AND run !~ '[-._:]{2}';
        groups[1] := right(groups[1], 4);
        FOR head IN 1..cardinality(groups) LOOP
            FOR tail IN head + 2..least(head + 7, cardinality(groups)) LOOP
                digits := regexp_replace(array_to_string(groups[head:tail], ':'), ':::$', '::');
                IF digits ~ '^[0-9a-f]{1,4}(:[0-9a-f]{1,4}){7}$'
                   OR digits ~ '^([0-9a-f]{1,4}:)+(:|(:[0-9a-f]{1,4})+)$' THEN
                    spelled := spelled || digits::inet;
                END IF;
            END LOOP;
        END LOOP;
    END LOOP;
    RETURN spelled;
END $$;
COMMENT ON FUNCTION spelled_ipv6 IS 'Every IPv6 address that a name in lower case may spell.';

CREATE FUNCTION spells_address(name text, addresses ipranges) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN isempty(addresses) OR name IS NULL OR name !~* '[0-9].*[0-9]|[0-9a-f]{8}|[0-9a-f][-._:][0-9a-f]{2}'
        THEN false
    -- No host name is this long, and reading it would be slow.
    WHEN length(name) > 1024 THEN true
    ELSE addresses @> ANY (spelled_ipv4(lower(name)) || spelled_ipv6(lower(name)))
END;
COMMENT ON FUNCTION spells_address IS
    'Whether a name spells one of the addresses: with dots or dashes, reversed, padded with zeros, as one number '
    'or in hex. Use it as spells_address(name, (SELECT addresses FROM opted_out)).';

CREATE FUNCTION names_without(names text[], addresses ipranges) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    kept text[] := '{}';
    name text;
BEGIN
    FOREACH name IN ARRAY names LOOP
        IF NOT spells_address(name, addresses) THEN
            kept := kept || name;
        END IF;
    END LOOP;
    RETURN kept;
END $$;
COMMENT ON FUNCTION names_without IS 'The names that spell none of the addresses, in their order.';

CREATE FUNCTION name_unless(name text, addresses ipranges) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN name IS NOT NULL AND NOT spells_address(name, addresses) THEN name END;
COMMENT ON FUNCTION name_unless IS 'The name, or NULL if it spells one of the addresses.';
