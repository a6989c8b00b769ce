-- name: add_campaign(target_set, method, vantages, settings, gate)^
INSERT INTO campaigns (target_set, method, vantages, settings, gate)
VALUES (:target_set, :method, :vantages, :settings, :gate)
RETURNING *;

-- name: add_campaign_targets(campaign_id, targets)!
INSERT INTO campaign_targets (campaign_id, ip, routes)
SELECT :campaign_id, ip, routes FROM jsonb_to_recordset(:targets) AS given (ip inet, routes jsonb);

-- name: campaign(campaign_id)^
SELECT * FROM campaigns WHERE id = :campaign_id;

-- name: campaign_with_token(token)$
SELECT id FROM campaigns WHERE token = :token;

-- name: targets_of_campaign(campaign_id)
SELECT ip, routes FROM campaign_targets WHERE campaign_id = :campaign_id ORDER BY ip;

-- name: cancel_campaign(campaign_id)$
UPDATE campaigns SET cancelled = coalesce(cancelled, now()) WHERE id = :campaign_id RETURNING id;

-- name: add_samples(campaign_id, samples)!
INSERT INTO samples
SELECT sample.*
FROM jsonb_array_elements(:samples) AS given,
     jsonb_populate_record(NULL::samples, given || jsonb_build_object('campaign_id', :campaign_id::bigint)) AS sample
ON CONFLICT DO NOTHING;

-- name: schedule_round(campaign_id, vantage, round, due)$
-- Gives the seconds until it is due, by the database's clock. A round that is there keeps its time.
INSERT INTO campaign_rounds AS rounds (campaign_id, vantage, round, due)
VALUES (:campaign_id, :vantage, :round, coalesce(to_timestamp(:due), now()))
ON CONFLICT (campaign_id, vantage, round) DO UPDATE SET due = rounds.due
RETURNING greatest(extract(epoch FROM due - now()), 0)::float8;

-- name: start_round(campaign_id, vantage, round)^
-- A round that is taken up again starts anew, so that the next one keeps its distance.
UPDATE campaign_rounds SET started = CASE WHEN finished IS NULL THEN now() ELSE started END
WHERE campaign_id = :campaign_id AND vantage = :vantage AND round = :round
RETURNING id, extract(epoch FROM due)::float8 AS due, extract(epoch FROM started)::float8 AS started, finished;

-- name: finish_round(id)!
UPDATE campaign_rounds SET finished = coalesce(finished, now()) WHERE id = :id;

-- name: measured_in_round(campaign_id, vantage, round)
SELECT ip, protocol FROM samples
WHERE campaign_id = :campaign_id AND vantage = :vantage AND round = :round AND position = 1;
