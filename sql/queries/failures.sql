-- name: note_failure(job, vantage, host, cause)!
INSERT INTO job_failures AS failure (job, vantage, host, cause) VALUES (:job, :vantage, :host, :cause)
ON CONFLICT (job, vantage, host) DO UPDATE SET cause = excluded.cause, attempts = failure.attempts + 1, time = now();

-- name: has_failed_everywhere(job, vantage, attempts)$
-- Whether each live worker has had its attempts: each of this vantage point, or with NULL each of any.
SELECT NOT EXISTS (
    SELECT FROM workers LEFT JOIN (SELECT * FROM job_failures WHERE job = :job) AS failure USING (vantage, host)
    WHERE seen > now() - interval '30 seconds' AND vantage = coalesce(:vantage, vantage)
      AND coalesce(attempts, 0) < :attempts
) AND EXISTS (SELECT FROM job_failures WHERE job = :job AND attempts >= :attempts);

-- name: give_up_job(job, vantage, host)!
UPDATE job_failures SET final = true WHERE job = :job AND vantage = :vantage AND host = :host;

-- name: forget_failures(jobs)!
DELETE FROM job_failures WHERE job = ANY (:jobs::text[]);

-- name: final_failure(jobs)^
SELECT job, vantage, cause FROM job_failures WHERE final AND job = ANY (:jobs::text[]) LIMIT 1;

-- name: status_failures(most)
SELECT job, vantage, cause, time AS failed FROM job_failures
WHERE final AND time > now() - interval '30 days' ORDER BY time DESC LIMIT :most;
