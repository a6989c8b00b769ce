-- What each week knows of some addresses.

CREATE FUNCTION addresses_named(name text) RETURNS SETOF inet
LANGUAGE sql STABLE AS $$
    SELECT unnest(ips) FROM weekly_operators WHERE operator = name
    UNION
    SELECT ip FROM verifications WHERE verified AND server_name IS NOT NULL AND lower(left(server_name, 253)) = name
    UNION
    SELECT ip FROM verifications WHERE verified AND record #> '{certificate,names}' @> jsonb_build_array(name)
    UNION
    SELECT ip FROM verifications
    WHERE verified AND record #> '{certificate,names}' @> jsonb_build_array(regexp_replace(name, '^[^.]+[.]', '*.'))
$$;
COMMENT ON FUNCTION addresses_named IS
    'The addresses that ever had this operator, were verified under this name, or showed a certificate for it, '
    'trusted or not. Give the name in lower case.';

CREATE FUNCTION history_of(addresses inet[])
RETURNS TABLE (
    week date, ip inet, port integer, state text, status text, quic_version text, alpn text, do53_udp boolean,
    do53_tcp boolean, dot boolean, doh boolean, doh3 boolean, trusted boolean, honest boolean, operator text
)
LANGUAGE sql STABLE AS $$
    WITH each_address AS MATERIALIZED (
        SELECT ip, coalesce(array_agg(DISTINCT port) FILTER (WHERE port IS NOT NULL), '{NULL}') AS all_ports
        FROM verifications
        WHERE verified AND ip = ANY (addresses) AND NOT ip <@ (SELECT opted_out.addresses FROM opted_out)
        GROUP BY ip
    ), slots AS (
        SELECT week, ip, port, array_position(ports, port) IS NOT NULL AS present
        FROM each_address, unnest(ARRAY(SELECT week FROM scanned_weeks WHERE has_resolvers)) AS weeks (week), LATERAL (
            SELECT coalesce(array_agg(port) FILTER (WHERE port IS NOT NULL), CASE WHEN count(*) > 0 THEN '{NULL}'::integer[] END)
                   AS ports
            FROM verifications WHERE verified AND week = weeks.week AND ip = each_address.ip
        ) AS seen,
        -- A week that knows the address only without a port says nothing of each of its ports.
        unnest(CASE WHEN ports = '{NULL}' THEN ports ELSE all_ports END) AS port
    ), compared AS (
        -- The probes that count are those it answered when last seen, or else when first seen.
        SELECT *, coalesce(
            max(week) FILTER (WHERE present) OVER (PARTITION BY ip, port ORDER BY week),
            min(week) FILTER (WHERE present) OVER (PARTITION BY ip, port)
        ) AS seen_in
        FROM slots
    )
    SELECT compared.week, compared.ip, compared.port,
           CASE WHEN present THEN 'verified'
                WHEN (SELECT bool_and(missed(compared.week, seen_in, compared.ip, each))
                      FROM unnest(coalesce(nullif(ARRAY[compared.port], '{NULL}'), '{784,853,8853}')) AS each)
                THEN 'away' ELSE 'not_scanned'
           END,
           status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, trusted, honest,
           operator_unless(operator, (SELECT opted_out.addresses FROM opted_out))
    FROM compared LEFT JOIN LATERAL (
        SELECT each.* FROM telling_records(week, ip, port), sighting_from(ids) AS each WHERE present OFFSET 0
    ) AS sighting ON true
    ORDER BY compared.ip, compared.port, compared.week
$$;
COMMENT ON FUNCTION history_of IS
    'A row for each endpoint of these addresses and each week that looked for resolvers, less the opted-out ones. '
    'An endpoint is away by the rules for gone, and else not_scanned.';
