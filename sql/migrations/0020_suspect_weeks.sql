ALTER TABLE weekly_runs ALTER stage DROP NOT NULL, ADD max_fall double precision;
COMMENT ON TABLE weekly_runs IS 'How far `weekly` has come in each week, and whether a week is suspect.';
COMMENT ON COLUMN weekly_runs.stage IS 'NULL for a suspect week that only `run` or `import` has filled.';
COMMENT ON COLUMN weekly_runs.max_fall IS 'As `weekly` had it. The latest also holds for `run` and `import`.';
