# Prometheus rules for the metrics of `doqscan weekly --metrics-file` and `doqscan status --listen`.
groups:
  - name: doqscan
    rules:
      - alert: DoqscanNoRecentWeek
        # Until a first week succeeds, the time of the last success is absent.
        expr: >
          time() - doqscan_last_success_timestamp_seconds > 9 * 86400
          or (doqscan_inventory_up == 1 and doqscan_inventory_up offset 9d
              unless doqscan_last_success_timestamp_seconds)
        labels: {severity: warning}
        annotations:
          summary: No trusted week has been published for nine days. See `doqscan status`.
      - alert: DoqscanWeekSuspect
        expr: doqscan_week_suspect == 1
        labels: {severity: warning}
        annotations:
          summary: The latest week is suspect. `doqscan status` says why; `weekly --accept` publishes it.
      - alert: DoqscanScanStalled
        # After the last probe, a crowd of responders can take hours to verify.
        expr: >
          doqscan_scan_shards_finished < doqscan_scan_shards
          and changes(doqscan_scan_probes_sent[30m]) == 0
          unless changes(doqscan_scan_backlog[30m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The latest scan is unfinished, and neither probes nor verifies. It is paused, or its process has died.
      - alert: DoqscanRepliesDropped
        expr: doqscan_scan_replies_dropped > 0
        labels: {severity: warning}
        annotations:
          summary: The kernel dropped replies, so the counts will be low. Run `doqscan doctor`.
      - alert: DoqscanInventoryDown
        expr: doqscan_inventory_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The inventory cannot be read, so all sending is paused.
      - alert: DoqscanWorkerDown
        expr: doqscan_worker_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The worker {{ $labels.vantage }} on {{ $labels.host }} has stopped reporting."
      - alert: DoqscanMetricsMissing
        expr: absent(doqscan_inventory_up)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: No doqscan metrics arrive.
