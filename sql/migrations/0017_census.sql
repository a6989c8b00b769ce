-- Scope

ALTER TABLE scans ADD scope_id bigint REFERENCES address_sets, ADD scope_accepted timestamptz,
    ADD covered_addresses numeric;
COMMENT ON COLUMN scans.scope_id IS
    'Its targets within the allowlists, before other exclusions. NULL for imports, and for scans of earlier versions.';
COMMENT ON COLUMN scans.scope_accepted IS 'When an operator said that its week leaves out resolvers on purpose.';
COMMENT ON COLUMN scans.covered_addresses IS 'What count_covered gave, once the scan was finished. Safe to empty.';

-- Crowds of non-resolvers, which are most of a census's rows

CREATE TABLE shared_records (
    id      integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    scan_id bigint NOT NULL REFERENCES scans ON DELETE CASCADE,
    shared  jsonb NOT NULL
);
CREATE INDEX shared_records_by_value ON shared_records (scan_id, jsonb_hash(shared));
COMMENT ON TABLE shared_records IS
    'Each record that many non-resolvers of a scan have in common, without its address, port and time.';

-- It has no foreign key, which would need an index of its own.
ALTER TABLE verifications ADD shared_record_id integer, ALTER failure DROP EXPRESSION, ALTER stage DROP EXPRESSION;
COMMENT ON TABLE verifications IS 'Every verification, failed ones too. whole_record gives the record of any row.';
COMMENT ON COLUMN verifications.shared_record_id IS 'If set, "record" holds only the status, and the rest is there.';

CREATE FUNCTION note_failure() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    NEW.failure := NEW.record ->> 'failure';
    NEW.stage := NEW.record ->> 'stage';
    RETURN NEW;
END $$;
CREATE TRIGGER note_failure BEFORE INSERT OR UPDATE OF record ON verifications
FOR EACH ROW WHEN (NEW.shared_record_id IS NULL) EXECUTE FUNCTION note_failure();

-- The same rows are unique as before, by keys of 32 bytes. A NULL equals nothing, so an import keeps every row.
DROP INDEX verifications_by_scan, responders_with_retry;
CREATE UNIQUE INDEX verifications_by_scan ON verifications (scan_id, ip, port, (
    CASE WHEN NOT imported THEN array_position('{failed,handshake,answered,resolves}', status) * 2 + conclusive::int END
));
ALTER TABLE responders DROP CONSTRAINT responders_scan_id_ip_port_probe_key;
CREATE UNIQUE INDEX responders_by_scan ON responders (scan_id, ip, port, hashtext(probe));
