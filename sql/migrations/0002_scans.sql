CREATE TYPE iprange AS RANGE (subtype = inet, multirange_type_name = ipranges);

CREATE FUNCTION week_of(moment timestamptz) RETURNS date
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN date_trunc('week', moment AT TIME ZONE 'UTC')::date;
COMMENT ON FUNCTION week_of IS 'The Monday of the ISO week in UTC, whatever the session''s time zone.';

CREATE TABLE address_sets (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    digest    bytea NOT NULL UNIQUE,
    addresses numeric NOT NULL
);
COMMENT ON TABLE address_sets IS 'Sets of addresses. Equal sets are stored once.';

-- A row for each range would cost 100,000 rows a week with a large blocklist, and a single value
-- would be read whole for each look-up.
CREATE TABLE address_pieces (
    set_id   bigint NOT NULL REFERENCES address_sets,
    first_ip inet NOT NULL,
    ranges   ipranges NOT NULL,
    PRIMARY KEY (set_id, first_ip)
);
COMMENT ON TABLE address_pieces IS 'The ranges of each address set, a few dozen to a row, in order.';

CREATE FUNCTION set_contains(address_set bigint, ip inet) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT ranges @> ip FROM address_pieces
        WHERE set_id = address_set AND first_ip <= ip
        ORDER BY first_ip DESC LIMIT 1
    ), false);
END $$;

CREATE TABLE scans (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kind     text NOT NULL DEFAULT 'scan' CHECK (kind IN ('scan', 'imported_resolvers', 'imported_responders')),
    started  timestamptz NOT NULL,
    week     date NOT NULL GENERATED ALWAYS AS (week_of(started)) STORED,
    vantage  text NOT NULL,
    settings jsonb NOT NULL,
    seed     numeric,
    probes   text[] NOT NULL,
    shards   integer NOT NULL CHECK (shards > 0),
    partial  boolean NOT NULL,
    created  timestamptz NOT NULL DEFAULT now(),
    digest   bytea NOT NULL,
    token    uuid NOT NULL UNIQUE DEFAULT gen_random_uuid(),
    revision bigint NOT NULL DEFAULT 0
);
CREATE INDEX scans_by_week ON scans (week);
COMMENT ON TABLE scans IS 'Each scan and import.';
COMMENT ON COLUMN scans.started IS 'The time that the scan is filed under. "created" is the time on the clock.';
COMMENT ON COLUMN scans.digest IS 'Equal for the shards of one scan, and for two imports of one file.';
COMMENT ON COLUMN scans.token IS 'Ties results that wait on disk to this scan, and to no other inventory''s.';
COMMENT ON COLUMN scans.revision IS 'Rises with every change to the scan''s results, which outdates saved counts.';

CREATE TABLE scan_targets (
    scan_id   bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    port      integer,
    addresses bytea NOT NULL
);
CREATE INDEX scan_targets_by_scan ON scan_targets (scan_id);
COMMENT ON TABLE scan_targets IS
    'The targets before exclusions, pinned for resuming. A row with a port limits that port to its addresses.';

CREATE TABLE shards (
    scan_id  bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    shard    integer NOT NULL,
    state    text NOT NULL DEFAULT 'pending'
             CHECK (state IN ('pending', 'running', 'finished', 'interrupted', 'failed')),
    vantage  text,
    attempt  integer NOT NULL DEFAULT 0,
    position jsonb,
    counters jsonb NOT NULL DEFAULT '{}',
    updated  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (scan_id, shard)
);
COMMENT ON TABLE shards IS 'The state, counters and checkpoint of each shard. A killed one stays "running".';
COMMENT ON COLUMN shards.attempt IS 'Counts starts. Only the latest may move the state and the checkpoint.';

CREATE TABLE coverage (
    scan_id bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    port    integer,
    set_id  bigint NOT NULL REFERENCES address_sets,
    UNIQUE (scan_id, port, set_id)
);
COMMENT ON TABLE coverage IS
    'A scan''s addresses less exclusions, by port (NULL: every port). Where shards had different exclusions '
    'a port has several rows, and only what they all contain is covered.';

CREATE TABLE coverage_gaps (
    scan_id bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    reason  text NOT NULL CHECK (reason IN ('optout', 'skipped')),
    set_id  bigint NOT NULL REFERENCES address_sets,
    PRIMARY KEY (scan_id, reason, set_id)
);
COMMENT ON TABLE coverage_gaps IS
    'Addresses that a scan did not cover after all: opted out at any time while it ran, or skipped.';

CREATE FUNCTION scan_covers(scan bigint, ip inet, on_port integer) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT bool_and(set_contains(set_id, ip)) FROM coverage
        WHERE scan_id = scan AND (port IS NULL OR port = on_port)
    ), false) AND NOT EXISTS (
        SELECT FROM coverage_gaps WHERE scan_id = scan AND set_contains(set_id, ip)
    );
END $$;
COMMENT ON FUNCTION scan_covers IS 'Whether the endpoint is in the scan''s coverage, finished or not.';

CREATE VIEW finished_scans AS
SELECT * FROM scans
WHERE NOT EXISTS (SELECT FROM shards WHERE scan_id = scans.id AND state <> 'finished');
COMMENT ON VIEW finished_scans IS 'The scans of which every shard is finished, and all imports.';

CREATE VIEW opted_out AS
SELECT coalesce(range_agg(iprange(first_ip, last_ip, '[]')), '{}') AS addresses FROM active_optouts;
COMMENT ON VIEW opted_out IS
    'One row with every address that is opted out now. Test with: ip <@ (SELECT addresses FROM opted_out)';

CREATE VIEW scan_overview AS
SELECT id, week, kind, vantage, started, partial, state, shards, shards_finished, probes,
       ports, addresses, endpoints, coalesce(counters, '{}') AS counters, updated
FROM scans, LATERAL (
    SELECT CASE WHEN bool_and(state = 'finished') THEN 'finished'
                WHEN bool_or(state = 'running') THEN 'running'
                WHEN bool_or(state = 'failed') THEN 'failed'
                WHEN bool_or(state = 'interrupted') THEN 'interrupted'
                ELSE 'pending'
           END AS state,
           count(*) FILTER (WHERE state = 'finished') AS shards_finished, max(updated) AS updated
    FROM shards WHERE scan_id = scans.id
) AS progress, LATERAL (
    SELECT array_agg(port ORDER BY port) FILTER (WHERE port IS NOT NULL) AS ports,
           max(addresses) AS addresses, sum(addresses) AS endpoints
    FROM (
        SELECT port, min(addresses) AS addresses FROM coverage JOIN address_sets ON address_sets.id = set_id
        WHERE scan_id = scans.id GROUP BY port
    ) AS each_port
) AS covered, LATERAL (
    SELECT jsonb_object_agg(key, total) AS counters FROM (
        SELECT key, sum(value::numeric) AS total FROM shards, jsonb_each(shards.counters)
        WHERE scan_id = scans.id AND jsonb_typeof(value) = 'number' GROUP BY key
    ) AS each_counter
) AS counted
ORDER BY id;
COMMENT ON VIEW scan_overview IS
    'Each scan and import with its state, its counters summed over shards, and what it set out to cover: '
    'ports (NULL: all), addresses on the widest port, and endpoints on all of them.';
