-- scan_id has no foreign key here, because checking one for each row halves the speed of COPY.
CREATE TABLE responders (
    scan_id  bigint NOT NULL,
    shard    integer NOT NULL,
    ip       inet NOT NULL,
    port     integer NOT NULL,
    probe    text,
    reply    text,
    versions text[],
    time     timestamptz NOT NULL,
    UNIQUE (scan_id, ip, port, probe)
);
COMMENT ON TABLE responders IS
    'A row for each endpoint and probe that it answered in a scan. An import may not know the probe.';

CREATE FUNCTION supports(result jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN result ->> 'status' IN ('answered', 'resolves') THEN true
    WHEN result ->> 'failure' IN ('excluded', 'local_error') THEN NULL
    WHEN result ->> 'status' IS NOT NULL THEN false
END;
COMMENT ON FUNCTION supports IS
    'Whether a protocol''s result is an answer. NULL if it was not probed, or if the trouble was ours.';

CREATE TABLE verifications (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    scan_id      bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    week         date NOT NULL,
    seen         timestamptz NOT NULL,
    imported     boolean NOT NULL,
    ip           inet NOT NULL,
    port         integer,
    time         timestamptz NOT NULL,
    status       text GENERATED ALWAYS AS (record ->> 'status') STORED,
    failure      text GENERATED ALWAYS AS (record ->> 'failure') STORED,
    stage        text GENERATED ALWAYS AS (record ->> 'stage') STORED,
    verified     boolean NOT NULL GENERATED ALWAYS AS (record ->> 'status' <> 'failed' IS TRUE) STORED,
    conclusive   boolean NOT NULL GENERATED ALWAYS AS (
                     record ->> 'status' <> 'failed' IS TRUE OR supports(record) IS NOT NULL
                 ) STORED,
    quic_version text GENERATED ALWAYS AS (record ->> 'quic_version') STORED,
    alpn         text GENERATED ALWAYS AS (record ->> 'alpn') STORED,
    do53_udp     boolean GENERATED ALWAYS AS (supports(record #> '{protocols,do53_udp}')) STORED,
    do53_tcp     boolean GENERATED ALWAYS AS (supports(record #> '{protocols,do53_tcp}')) STORED,
    dot          boolean GENERATED ALWAYS AS (supports(record #> '{protocols,dot}')) STORED,
    doh          boolean GENERATED ALWAYS AS (supports(record #> '{protocols,doh}')) STORED,
    doh3         boolean GENERATED ALWAYS AS (supports(record #> '{protocols,doh3}')) STORED,
    -- A product and not AND, so that it is NULL unless all five were probed.
    dox          boolean GENERATED ALWAYS AS (
                     supports(record)::int
                     * supports(record #> '{protocols,do53_udp}')::int
                     * supports(record #> '{protocols,do53_tcp}')::int
                     * supports(record #> '{protocols,dot}')::int
                     * supports(record #> '{protocols,doh}')::int = 1
                 ) STORED,
    certificate  text GENERATED ALWAYS AS (record #>> '{certificate,sha256}') STORED,
    trusted      boolean GENERATED ALWAYS AS ((record #>> '{certificate,trusted}')::boolean) STORED,
    resumption   boolean GENERATED ALWAYS AS ((record ->> 'resumption')::boolean) STORED,
    zero_rtt     boolean GENERATED ALWAYS AS ((record ->> 'zero_rtt')::boolean) STORED,
    ddr          boolean GENERATED ALWAYS AS (nullif(record -> 'ddr', 'null') <> '[]') STORED,
    record       jsonb NOT NULL,
    CHECK (status IN ('failed', 'handshake', 'answered', 'resolves')),
    -- A resumed scan repeats some endpoints. Only a different outcome is news.
    UNIQUE (scan_id, ip, port, status, conclusive)
);
ALTER TABLE verifications ALTER record SET STATISTICS 0;
CREATE INDEX verified_by_week ON verifications (week, ip) WHERE verified;
CREATE INDEX verified_by_endpoint ON verifications (ip, port, week) INCLUDE (seen) WHERE verified;
COMMENT ON TABLE verifications IS 'Every verification record, failed ones too, whole in "record".';
COMMENT ON COLUMN verifications.seen IS 'When its scan started, or the date that it was filed under.';
COMMENT ON COLUMN verifications.port IS 'NULL for a resolver that was imported without a port.';
COMMENT ON COLUMN verifications.conclusive IS 'False if it says nothing about the host: excluded, or local_error.';

CREATE TABLE locations (
    week      date NOT NULL,
    ip        inet NOT NULL,
    country   text,
    continent text,
    asn       bigint,
    as_name   text,
    PRIMARY KEY (week, ip)
);
COMMENT ON TABLE locations IS 'Where each resolver was in each week. `enrich` fills only what is empty.';

CREATE TABLE target_sets (
    name     text PRIMARY KEY,
    week     date NOT NULL,
    criteria jsonb NOT NULL,
    saved    timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE target_sets IS 'The sets that `targets --save` stored, and how each was picked.';

CREATE TABLE target_set_members (
    name            text NOT NULL REFERENCES target_sets ON DELETE CASCADE,
    verification_id bigint NOT NULL REFERENCES verifications,
    PRIMARY KEY (name, verification_id)
);
COMMENT ON TABLE target_set_members IS 'The endpoints of each saved set, as they were when it was picked.';

-- Resolvers

CREATE VIEW sightings AS
SELECT id, scan_id, week, seen, imported, time, ip, port, status, quic_version, alpn,
       do53_udp, do53_tcp, dot, doh, doh3, dox, country, continent, asn, as_name,
       certificate, trusted, resumption, zero_rtt, ddr, record
FROM verifications LEFT JOIN locations USING (week, ip)
WHERE verified;
COMMENT ON VIEW sightings IS 'A row for each time that an endpoint was verified, with its location that week.';

CREATE FUNCTION last_sightings(in_week date) RETURNS SETOF sightings
LANGUAGE sql STABLE AS $$
    SELECT DISTINCT ON (ip, port) * FROM sightings AS one
    WHERE week = in_week AND (port IS NOT NULL OR (
        SELECT count(port) = 0 FROM verifications WHERE verified AND week = in_week AND ip = one.ip
    ))
    ORDER BY ip, port, imported, seen DESC, time DESC, id DESC
$$;
COMMENT ON FUNCTION last_sightings IS
    'Each endpoint of a week once: as last measured, or else as imported. '
    'A row without a port yields to one with a port.';

CREATE VIEW endpoints AS
SELECT ip, port, min(seen) AS first_seen, max(seen) AS last_seen, max(week) AS last_week
FROM verifications WHERE verified GROUP BY ip, port;
COMMENT ON VIEW endpoints IS 'When each endpoint was first and last verified.';

CREATE VIEW resolvers AS
SELECT endpoints.ip, endpoints.port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
       country, continent, asn, first_seen, last_seen,
       as_name, certificate, trusted, resumption, zero_rtt, ddr, id AS verification_id
-- Week by week, because a week's rows lie together on disk.
FROM (SELECT * FROM endpoints ORDER BY last_week, ip) AS endpoints, LATERAL (
    SELECT * FROM sightings
    WHERE week = last_week AND ip = endpoints.ip AND port IS NOT DISTINCT FROM endpoints.port
    ORDER BY imported, seen DESC, time DESC, id DESC LIMIT 1
) AS latest
ORDER BY ip, port;
COMMENT ON VIEW resolvers IS 'A row for each endpoint ever verified, as it was last seen. NULL: not probed.';

CREATE FUNCTION resolvers_in(in_week date) RETURNS SETOF resolvers
LANGUAGE sql STABLE AS $$
    SELECT ip, port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
           country, continent, asn, first_seen, last_seen,
           as_name, certificate, trusted, resumption, zero_rtt, ddr, id
    FROM last_sightings(week_of(in_week::timestamp AT TIME ZONE 'UTC')) AS latest, LATERAL (
        SELECT min(seen) AS first_seen, max(seen) AS last_seen FROM verifications
        WHERE verified AND ip = latest.ip AND port IS NOT DISTINCT FROM latest.port
    ) AS history
$$;
COMMENT ON FUNCTION resolvers_in IS 'The resolvers of the week that holds a date, as they were in that week.';

-- The latest week

CREATE VIEW latest_week AS
SELECT max(week) AS week FROM scans WHERE kind <> 'imported_responders';
COMMENT ON VIEW latest_week IS 'One row with the last week that looked for resolvers, or NULL.';

CREATE VIEW operators AS
SELECT week, certificate, record #> '{certificate,names}' AS names, record #>> '{certificate,issuer}' AS issuer,
       verifications.trusted, addresses, asns, countries, ips
FROM (
    SELECT certificate, min(id) AS id, count(DISTINCT ip) AS addresses,
           array_remove(array_agg(DISTINCT asn), NULL) AS asns,
           array_remove(array_agg(DISTINCT country), NULL) AS countries,
           coalesce(array_agg(DISTINCT ip) FILTER (WHERE NOT ip <@ (SELECT addresses FROM opted_out)), '{}') AS ips
    FROM last_sightings((SELECT week FROM latest_week))
    WHERE certificate IS NOT NULL GROUP BY certificate
) AS sharing JOIN verifications USING (id, certificate)
WHERE ips <> '{}'
ORDER BY addresses DESC, certificate;
COMMENT ON VIEW operators IS
    'The latest week''s resolvers, grouped by the certificate that they share. Opted-out addresses are '
    'counted and not listed, and an operator with no other address is left out.';

CREATE TYPE session_details AS (
    versions text[], alpns text[], framing text, rcode text, server_name text,
    resumption boolean, ticket_lifetime bigint, zero_rtt boolean, new_token boolean, retry boolean,
    idle_timeout float8, amplification_limited boolean, asks_client_certificate boolean
);
CREATE TYPE certificate_details AS (
    names text[], subject text, issuer text, not_before timestamptz, not_after timestamptz, key_type text,
    chain_length integer, chain_bytes integer, trusted boolean, valid_for_address boolean, valid_for_name boolean
);

CREATE VIEW resolver_details AS
SELECT week, ip, port, id AS verification_id, doq.*, certificate, leaf.*,
       record #>> '{protocols,dot,tls_version}' AS dot_tls_version,
       record #>> '{protocols,doh,tls_version}' AS doh_tls_version,
       record #>> '{protocols,doh,http_version}' AS doh_http_version,
       record #>> '{protocols,doh,path}' AS doh_path,
       record #>> '{protocols,do53_tcp,fast_open}' = 'true' AS tcp_fast_open,
       record #>> '{protocols,do53_tcp,keepalive}' = 'true' AS tcp_keepalive,
       nullif(record -> 'ddr', 'null') AS designations
FROM last_sightings((SELECT week FROM latest_week)),
     jsonb_populate_record(NULL::session_details, record) AS doq,
     jsonb_populate_record(NULL::certificate_details, nullif(record -> 'certificate', 'null')) AS leaf;
COMMENT ON VIEW resolver_details IS 'The latest week''s endpoints, with the rest of their records as columns.';
