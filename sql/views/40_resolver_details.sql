-- The whole records of the latest week.

CREATE VIEW resolver_details AS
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
       quic_library, quic_fingerprint,
       record ->> 'cipher_suite' AS cipher_suite, record ->> 'key_exchange' AS key_exchange, post_quantum,
       record #>> '{certificate,problem}' AS problem, spki_sha256, nullif(record -> 'answer', 'null') AS answer
FROM latest_week, last_sightings(latest_week.week),
     LATERAL (SELECT (SELECT addresses FROM opted_out) AS hidden) AS optouts,
     jsonb_populate_record(NULL::session_details, record) AS doq,
     jsonb_populate_record(NULL::certificate_details, nullif(record -> 'certificate', 'null')) AS leaf;
COMMENT ON VIEW resolver_details IS
    'The latest week''s endpoints, with the rest of their records as columns. '
    'A certificate''s or server''s name that spells an opted-out address is left out.';
