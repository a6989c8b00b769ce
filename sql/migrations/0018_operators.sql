-- The names from which an endpoint's operator is derived. Anyone can sign a certificate for any name, so
-- only a chain that leads to a root counts. Its dates do not, so that an expiry changes nobody's operator.
ALTER TABLE verifications
    ADD spki_sha256 text GENERATED ALWAYS AS (record #>> '{certificate,spki_sha256}') STORED,
    ADD trusted_name text GENERATED ALWAYS AS (
        CASE WHEN record #>> '{certificate,trusted}' = 'true'
                  OR record #>> '{certificate,problem}' IN ('expired', 'not_yet_valid')
        THEN left(regexp_replace(lower(coalesce(
            CASE WHEN record #>> '{certificate,valid_for_name}' = 'true'
                      AND record ->> 'server_name' ~ '[.][A-Za-z][^.]*[.]?$' THEN record ->> 'server_name' END,
            jsonb_path_query_first(
                record,
                '$.certificate.names[*] ? (@ like_regex "^([*][.])?([a-z0-9_-]+[.])+[a-z][a-z0-9-]*[.]?$" flag "i")'
            ) #>> '{}'
        )), '^[*][.]|[.]$', '', 'g'), 253) END
    ) STORED,
    ADD imported_name text GENERATED ALWAYS AS (
        CASE WHEN imported THEN left(rtrim(lower(coalesce(
            nullif(record ->> 'operator', ''),
            CASE WHEN record #>> '{certificate,trusted}' = 'true' AND record #>> '{certificate,names}' IS NULL
                      OR coalesce(record #>> '{certificate,sha256}', record #>> '{certificate,trusted}') IS NULL
                 THEN substring(record ->> 'server_name' FROM '^.+[.][A-Za-z][^.]*[.]?$') END
        )), '.'), 253) END
    ) STORED;
COMMENT ON COLUMN verifications.trusted_name IS
    'In a certificate whose chain leads to a root: the name that we asked for, or else the first host name.';
COMMENT ON COLUMN verifications.imported_name IS
    'The operator that an imported row gave, or its server name if no certificate speaks against that.';

-- For `history NAME`.
CREATE INDEX verified_by_certificate_name ON verifications
USING gin ((record #> '{certificate,names}') jsonb_path_ops) WHERE verified;
CREATE INDEX verified_by_server_name ON verifications (lower(left(server_name, 253)))
WHERE verified AND server_name IS NOT NULL;

CREATE TABLE name_domains (
    name   text PRIMARY KEY,
    domain text
);
CREATE INDEX names_without_domain ON name_domains (name) WHERE domain IS NULL;
COMMENT ON TABLE name_domains IS
    'The registrable domain of each stored name, by the Public Suffix List of the doqscan that first saw it. '
    'Opening the inventory fills in those that are NULL.';
INSERT INTO name_domains (name)
SELECT DISTINCT name FROM verifications, coalesce(trusted_name, imported_name) AS name
WHERE verified AND name IS NOT NULL;

CREATE TABLE saved_groups (
    week      date NOT NULL REFERENCES counted_weeks ON DELETE CASCADE,
    measure   text NOT NULL,
    key       text,
    addresses bigint NOT NULL,
    ips       inet[] NOT NULL
);
CREATE INDEX saved_groups_by_week ON saved_groups (week, measure);
COMMENT ON TABLE saved_groups IS
    'What group_week gave for each week. Read it through weekly_operators and weekly_fates.';
