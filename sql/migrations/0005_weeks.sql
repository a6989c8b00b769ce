CREATE TABLE weekly_runs (
    week      date PRIMARY KEY,
    stage     text NOT NULL CHECK (stage IN ('recheck', 'sweep', 'enrich', 'publish', 'finished')),
    suspicion text,
    accepted  timestamptz,
    suspect   boolean NOT NULL GENERATED ALWAYS AS (suspicion IS NOT NULL AND accepted IS NULL) STORED,
    started   timestamptz NOT NULL DEFAULT now(),
    finished  timestamptz
);
COMMENT ON TABLE weekly_runs IS 'How far `weekly` has come in each week, and whether it doubts the result.';
COMMENT ON COLUMN weekly_runs.accepted IS 'When an operator overruled the suspicion.';

-- The stage is in the scan's own row, so that no crash can leave a scan that its week does not know.
CREATE VIEW weekly_scans AS
SELECT week, settings ->> 'stage' AS stage, id AS scan_id, partial
FROM scans WHERE kind = 'scan' AND settings ->> 'stage' IS NOT NULL;
COMMENT ON VIEW weekly_scans IS 'The scans that `weekly` made: a recheck and a sweep for each week.';

CREATE TABLE scan_orders (
    scan_id  bigint PRIMARY KEY REFERENCES scans ON DELETE CASCADE,
    revision bigint NOT NULL DEFAULT 1,
    job      jsonb NOT NULL,
    excluded bytea
);
COMMENT ON TABLE scan_orders IS 'The current settings of each distributed scan that is under way.';
COMMENT ON COLUMN scan_orders.excluded IS
    'What the coordinator excludes, for workers that lack its files. NULL pauses them.';

CREATE TABLE workers (
    vantage text NOT NULL,
    host    text NOT NULL,
    task    text,
    seen    timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (vantage, host)
);
COMMENT ON TABLE workers IS 'When each worker last reported, and what it was doing. A clean stop removes its row.';

CREATE VIEW held_shards AS
SELECT classid::bigint AS scan_id, objid::bigint AS shard FROM pg_locks
WHERE locktype = 'advisory' AND objsubid = 2 AND granted
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database());
COMMENT ON VIEW held_shards IS 'The shards that a live process is working on.';
