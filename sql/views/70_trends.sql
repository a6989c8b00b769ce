-- The trends with a row for each week.

CREATE VIEW adoption_weekly AS
SELECT week, responders, doq, do53_udp, do53_tcp, dot, doh, doh3, dox, complete, recall,
       -- An outage may have swallowed all that was unwatched.
       trunc(recall_low::numeric * (1 - coalesce(unwatched, 0)), 4)::float8 AS recall_low, recall_high,
       CASE WHEN doq = 0 THEN 0 ELSE operators END AS operators, unwatched::float8
FROM judged_weeks LEFT JOIN operators_weekly USING (week), jsonb_to_record(n) AS counts (
    responders bigint, doq bigint, do53_udp bigint, do53_tcp bigint, dot bigint, doh bigint, doh3 bigint,
    dox bigint, crossings bigint, first_packets_lost bigint,
    chances_1 bigint, chances_2 bigint, chances_3 bigint, chances_4 bigint,
    stateless_1 bigint, stateless_2 bigint, stateless_3 bigint, stateless_4 bigint, steps bigint, unwatched_steps bigint
), LATERAL (
    SELECT ceil(1e4 * least(unwatched_steps, steps) / nullif(steps, 0)) / 1e4 AS unwatched
) AS share, estimate_recall(
    crossings, first_packets_lost, ARRAY[chances_1, chances_2, chances_3, chances_4],
    ARRAY[stateless_1, stateless_2, stateless_3, stateless_4]
)
ORDER BY week;
COMMENT ON VIEW adoption_weekly IS
    'Distinct addresses each week: that replied, that were verified (doq), and of those, that support each '
    'protocol. Complete: the week is not suspect, and a finished full scan left out no resolver of the previous week '
    'or of the last complete one, opt-outs aside. Recall: the estimated share of the reachable resolvers in the '
    'covered addresses that were verified, with its 95% interval. Operators: the distinct known ones. Unwatched: '
    'the share of the week''s scans in which nobody could vouch for the path.';

CREATE VIEW churn_weekly AS
SELECT week, appeared, stayed, gone, not_rescanned, opted_out, previous AS previous_week
FROM weekly_totals, jsonb_to_record(n) AS counts (
    appeared bigint, stayed bigint, gone bigint, not_rescanned bigint, opted_out bigint
)
ORDER BY week;
COMMENT ON VIEW churn_weekly IS
    'Resolver addresses against the previous scanned week that is not suspect. opted_out is a part of not_rescanned.';

CREATE VIEW features_weekly AS
SELECT week, doq, resolves, resumption, zero_rtt, trusted, ddr,
       audited, honest, lying, dnssec, filtering, post_quantum
FROM weekly_totals, jsonb_to_record(n) AS counts (
    doq bigint, resolves bigint, resumption bigint, zero_rtt bigint, trusted bigint, ddr bigint,
    audited bigint, honest bigint, lying bigint, dnssec bigint, filtering bigint, post_quantum bigint
)
ORDER BY week;
COMMENT ON VIEW features_weekly IS
    'Resolver addresses each week that resolve, resume sessions, take 0-RTT, have a trusted certificate '
    'and give DDR records of their own; that were audited, and then were honest, lied, validated DNSSEC '
    'and filtered; and that take X25519MLKEM768. NULL: not probed.';

CREATE VIEW turned_away_weekly AS
SELECT week, endpoints, addresses, other_alpn
FROM scanned_weeks LEFT JOIN (
    SELECT week, max(addresses) FILTER (WHERE key = 'endpoints') AS endpoints,
           max(addresses) FILTER (WHERE key = 'addresses') AS addresses,
           max(addresses) FILTER (WHERE key = 'other_alpn') AS other_alpn
    FROM weekly_counts WHERE measure = 'turned_away' GROUP BY week
) AS counts USING (week)
ORDER BY week;
COMMENT ON VIEW turned_away_weekly IS
    'The endpoints on ports 784, 853 and 8853 that speak QUIC, ended our handshake with a TLS error and were not '
    'verified that week, and their addresses. Some may be resolvers that want a name. other_alpn counts further '
    'endpoints that refused only our ALPNs.';
