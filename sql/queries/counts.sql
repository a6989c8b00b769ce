-- name: tidy_observations#
VACUUM (ANALYZE, SKIP_LOCKED, TRUNCATE false) verifications, responders, locations, scans, shards, address_pieces;

-- name: weeks_to_count()
SELECT week FROM scanned_weeks WHERE NOT saved ORDER BY week;

-- name: recount_outweighs(scan_id, cheap)$
-- Whether counting the scan's week would read many resolvers, and more of them than the scan had endpoints.
SELECT (SELECT count(*) FROM verifications WHERE verified AND week IN (this.week, this.previous))
       > greatest(:cheap, (SELECT endpoints FROM scan_overview WHERE id = :scan_id))
FROM scanned_weeks AS this WHERE week = (SELECT week FROM scans WHERE id = :scan_id);

-- name: counts_overdue()$
-- A week with a scan under way would be outdated again at once. NULL for a role or a server that only reads.
SELECT EXISTS (
    SELECT FROM scanned_weeks WHERE NOT saved
    AND NOT EXISTS (SELECT FROM held_shards JOIN scans ON id = scan_id WHERE week IN (scanned_weeks.week, previous))
)
WHERE has_table_privilege('counted_weeks', 'INSERT') AND current_setting('transaction_read_only') = 'off';

-- name: save_covered_addresses()!
UPDATE scans SET covered_addresses = count_covered(id)
WHERE covered_addresses IS NULL AND id IN (SELECT id FROM finished_scans EXCEPT SELECT scan_id FROM scouted_pieces);

-- name: forget_counts(week)!
DELETE FROM counted_weeks WHERE week = :week;

-- name: save_week_counts(week)!
-- One statement, so that the stamp and the counts come from the same moment.
WITH counted AS (
    INSERT INTO counted_weeks SELECT week, stamp FROM scanned_weeks WHERE week = :week
), grouped AS (
    INSERT INTO saved_groups
    SELECT week, measure, key, cardinality(ips), ips FROM scanned_weeks, group_week(week, previous)
    WHERE week = :week AND has_resolvers
)
INSERT INTO saved_counts
SELECT week, measure, key, addresses FROM scanned_weeks, count_week(week, previous) WHERE week = :week;

-- name: upkeep_due()^
-- No row for a role or a server that only reads.
SELECT NOT EXISTS (SELECT FROM counted_weeks) AND EXISTS (SELECT FROM finished_scans) AS uncounted
WHERE has_table_privilege('counted_weeks', 'INSERT') AND current_setting('transaction_read_only') = 'off';

-- name: add_labels(fingerprints, libraries)!
INSERT INTO quic_labels SELECT * FROM unnest(:fingerprints::text[], :libraries::text[]) ON CONFLICT DO NOTHING;

-- name: stored_labels()
SELECT fingerprint, library FROM quic_labels;

-- name: change_labels(fingerprints, libraries)!
WITH changed AS (
    UPDATE quic_labels SET library = new.library
    FROM unnest(:fingerprints::text[], :libraries::text[]) AS new (fingerprint, library)
    WHERE quic_labels.fingerprint = new.fingerprint
)
UPDATE scans SET revision = revision + 1
WHERE id IN (SELECT scan_id FROM verifications WHERE verified AND quic_fingerprint = ANY (:fingerprints::text[]));

-- name: note_import_optouts(scan_id)!
CALL note_import_optouts(:scan_id);
