ALTER TABLE locations ADD country_of_as boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN locations.country_of_as IS
    'The country is only where the AS is registered, as iptoasn gives it. One for the address itself replaces it.';

CREATE TABLE location_claims (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    scan_id bigint REFERENCES scans ON DELETE CASCADE,
    LIKE locations INCLUDING DEFAULTS,
    FOREIGN KEY (week, ip) REFERENCES locations ON DELETE CASCADE
);
CREATE INDEX location_claims_by_address ON location_claims (week, ip);
CREATE INDEX location_claims_by_scan ON location_claims (scan_id);
COMMENT ON TABLE location_claims IS
    'For each location that an import told of: what each source said, in order. A scan_id of NULL is `enrich`. '
    'When an import is removed, the location is worked out again from the other claims.';
