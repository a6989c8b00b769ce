-- What the audit and the further handshake found, as columns. An imported record may hold anything in these
-- places, and what is not of the right type reads as NULL.

CREATE FUNCTION as_truth(value jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN jsonb_typeof(value) = 'boolean' THEN value::boolean END;

CREATE FUNCTION as_words(value jsonb) RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE STRICT
RETURN CASE WHEN jsonb_typeof(value) = 'array' THEN ARRAY(SELECT jsonb_array_elements_text(value) ORDER BY 1) END;

CREATE FUNCTION as_ipv4(value text) RETURNS inet
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value || '.' ~ '^((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])\.){4}$' THEN value::inet END;

ALTER TABLE verifications
    ADD audited boolean GENERATED ALWAYS AS (nullif(jsonb_typeof(record -> 'audit') = 'object', false)) STORED,
    ADD honest boolean GENERATED ALWAYS AS (as_truth(record #> '{audit,honest}')) STORED,
    ADD dnssec boolean GENERATED ALWAYS AS (as_truth(record #> '{audit,dnssec}')) STORED,
    ADD filters text[] GENERATED ALWAYS AS (as_words(record #> '{audit,filters}')) STORED,
    ADD egress inet GENERATED ALWAYS AS (as_ipv4(record #>> '{audit,egress}')) STORED,
    ADD post_quantum boolean GENERATED ALWAYS AS (as_truth(record -> 'post_quantum')) STORED,
    ADD first_packet_lost boolean GENERATED ALWAYS AS (as_truth(record -> 'first_packet_lost')) STORED,
    ADD first_reply_stateless boolean GENERATED ALWAYS AS (as_truth(record -> 'first_reply_stateless')) STORED;
COMMENT ON COLUMN verifications.audited IS 'True if it was asked the control questions, and otherwise NULL.';
COMMENT ON COLUMN verifications.honest IS
    'Whether the audit''s known names got their addresses and its absent name none. Void controls do not count.';
COMMENT ON COLUMN verifications.dnssec IS 'Whether it validates DNSSEC.';
COMMENT ON COLUMN verifications.filters IS 'The categories of the audit''s names that it blocks.';
COMMENT ON COLUMN verifications.egress IS 'The address from which its queries reach name servers.';
COMMENT ON COLUMN verifications.post_quantum IS 'Whether it takes the key exchange X25519MLKEM768.';
COMMENT ON COLUMN verifications.first_packet_lost IS
    'Whether our first connection had to repeat its first packet before it heard anything.';
COMMENT ON COLUMN verifications.first_reply_stateless IS 'Whether that connection drew Retry or Version Negotiation.';
