CREATE TABLE job_failures (
    job      text NOT NULL,
    vantage  text NOT NULL,
    host     text NOT NULL,
    attempts integer NOT NULL DEFAULT 1,
    cause    text NOT NULL,
    final    boolean NOT NULL DEFAULT false,
    time     timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (job, vantage, host)
);
COMMENT ON TABLE job_failures IS
    'How often each worker failed at a job, and why it last did. After a final failure the job has left the queue.';
