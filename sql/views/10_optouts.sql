-- The opt-outs in force.

CREATE VIEW active_optouts AS
SELECT id, first_ip, last_ip, note, contact, added, until
FROM optouts
WHERE removed IS NULL AND (until IS NULL OR until > now());
COMMENT ON VIEW active_optouts IS 'The opt-outs in force: neither removed nor expired.';

CREATE VIEW opted_out AS
SELECT coalesce(range_agg(iprange(first_ip, last_ip, '[]')), '{}') AS addresses FROM active_optouts;
COMMENT ON VIEW opted_out IS
    'One row with every address that is opted out now. Test with: ip <@ (SELECT addresses FROM opted_out)';
