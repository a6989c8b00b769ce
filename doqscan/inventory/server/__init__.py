"""The Postgres server that lives in doqscan's home folder."""
