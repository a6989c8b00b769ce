-- The rules by which a week's addresses are counted.

CREATE FUNCTION count_support(in_week date) RETURNS TABLE (key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT name, sum(has::int) FROM (
        SELECT ARRAY[true, bool_or(do53_udp), bool_or(do53_tcp), bool_or(dot), bool_or(doh), bool_or(doh3),
                     bool_or(dox), bool_or(resumption), bool_or(zero_rtt), bool_or(trusted), bool_or(ddr),
                     bool_or(status = 'resolves') FILTER (WHERE queried)
               ] AS flags
        FROM (
            SELECT * FROM sightings WHERE week = in_week
            UNION ALL
            -- Two records that each know some protocols can show all five between them.
            SELECT * FROM last_sightings(in_week)
            WHERE EXISTS (SELECT FROM sightings WHERE week = in_week AND dox IS NULL)
        ) AS known
        GROUP BY ip
    ) AS each_address,
    unnest(flags, '{doq,do53_udp,do53_tcp,dot,doh,doh3,dox,resumption,zero_rtt,trusted,ddr,resolves}'::text[])
        AS support (has, name)
    GROUP BY name
$$;
COMMENT ON FUNCTION count_support IS 'Resolvers with each protocol and feature; NULL if none was probed for it.';

CREATE FUNCTION count_audits(in_week date) RETURNS TABLE (key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT name, sum(has::int) FROM (
        SELECT ARRAY[bool_or(audited), bool_and(honest), NOT bool_and(honest), bool_or(dnssec),
                     bool_or(filters <> '{}'), bool_or(post_quantum)] AS flags
        FROM verifications WHERE verified AND week = in_week GROUP BY ip
    ) AS each_address,
    unnest(flags, '{audited,honest,lying,dnssec,filtering,post_quantum}'::text[]) AS support (has, name)
    GROUP BY name
$$;
COMMENT ON FUNCTION count_audits IS
    'Resolvers by what their answers and key exchange showed. One lie in a week outweighs any honest record.';

CREATE FUNCTION count_breakdowns(in_week date) RETURNS TABLE (dimension text, key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT dimension, value, count(*) FROM (
        SELECT dimension, coalesce(array_agg(DISTINCT value) FILTER (WHERE value IS NOT NULL), '{NULL}') AS known
        FROM last_sightings(in_week), LATERAL (
            VALUES ('port', port::text), ('version', quic_version), ('alpn', alpn), ('library', quic_library),
                   ('country', country), ('continent', continent), ('asn', asn::text),
                   ('family', 'ipv' || family(ip))
        ) AS pairs (dimension, value)
        GROUP BY ip, dimension
    ) AS each_address, unnest(known) AS value
    GROUP BY dimension, value
$$;
COMMENT ON FUNCTION count_breakdowns IS
    'A resolver counts once under each of its values, and under NULL only if it has none.';

CREATE FUNCTION count_replies(in_week date) RETURNS TABLE (measure text, probe text, addresses bigint)
LANGUAGE sql STABLE AS $$
    WITH seen AS (
        SELECT ip, probe, false AS is_resolver FROM responders
        WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = in_week))
        UNION ALL
        SELECT ip, NULL, true FROM verifications WHERE verified AND week = in_week
    ), each_responder AS (
        SELECT array_remove(array_agg(DISTINCT probe), NULL) AS probes, bool_or(is_resolver) AS is_resolver
        FROM seen GROUP BY ip HAVING NOT bool_and(is_resolver)
    ), alike AS (
        SELECT probes, is_resolver, count(*) AS addresses FROM each_responder GROUP BY probes, is_resolver
    )
    SELECT measure, probe, sum(addresses)::bigint
    FROM alike, unnest(probes || '{NULL}'::text[]) AS probe, LATERAL (
        VALUES ('responders', true), ('found', is_resolver), ('found_alone', is_resolver AND probes = ARRAY[probe])
    ) AS measures (measure, applies)
    WHERE applies GROUP BY measure, probe
$$;
COMMENT ON FUNCTION count_replies IS 'Addresses that answered each probe. The probe NULL stands for any.';

CREATE FUNCTION count_turned_away(in_week date) RETURNS TABLE (key text, total bigint)
LANGUAGE sql STABLE AS $$
    WITH tried AS (
        SELECT ip, bool_or(verified) AS verified,
               bool_or(failure = 'tls_error') AS refused, bool_or(failure = 'no_common_alpn') AS other_alpn
        FROM verifications
        WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = in_week)) AND port IN (784, 853, 8853)
        GROUP BY ip, port
    )
    SELECT key, total FROM (
        SELECT count(*) FILTER (WHERE refused) AS endpoints, count(DISTINCT ip) FILTER (WHERE refused) AS addresses,
               count(*) FILTER (WHERE other_alpn AND refused IS NOT TRUE) AS other_alpn
        FROM tried WHERE NOT verified
    ) AS counts,
    LATERAL (VALUES ('endpoints', endpoints), ('addresses', addresses), ('other_alpn', other_alpn)) AS each (key, total)
    -- A list of resolvers does not say who else was tried.
    WHERE EXISTS (SELECT FROM scans WHERE week = in_week AND kind = 'scan') OR EXISTS (SELECT FROM tried WHERE NOT verified)
$$;
COMMENT ON FUNCTION count_turned_away IS 'The counts behind turned_away_weekly.';
