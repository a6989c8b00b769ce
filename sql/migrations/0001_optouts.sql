CREATE TABLE optouts (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    first_ip inet NOT NULL,
    last_ip  inet NOT NULL,
    note     text,
    contact  text,
    added    timestamptz NOT NULL DEFAULT now(),
    until    timestamptz,
    removed  timestamptz,
    CHECK (first_ip = host(first_ip)::inet AND last_ip = host(last_ip)::inet),
    CHECK (family(first_ip) = family(last_ip) AND first_ip <= last_ip)
);
CREATE UNIQUE INDEX optouts_standing ON optouts (first_ip, last_ip) WHERE removed IS NULL;
COMMENT ON TABLE optouts IS
    'Every range whose owner ever asked not to be probed. A removal sets "removed" and keeps the row.';

CREATE VIEW active_optouts AS
SELECT id, first_ip, last_ip, note, contact, added, until
FROM optouts
WHERE removed IS NULL AND (until IS NULL OR until > now());
COMMENT ON VIEW active_optouts IS 'The opt-outs in force: neither removed nor expired.';

CREATE TABLE optout_log (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    time      timestamptz NOT NULL DEFAULT now(),
    action    text NOT NULL CHECK (action IN ('add', 'change', 'remove')),
    optout_id bigint NOT NULL REFERENCES optouts,
    actor     text NOT NULL,
    note      text,
    contact   text,
    until     timestamptz
);
COMMENT ON TABLE optout_log IS 'Each change to an opt-out: who made it, and the values that it left.';
