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
