-- name: report_findings(week)
SELECT * FROM findings_weekly WHERE week = :week;
