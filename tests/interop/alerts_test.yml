# For `promtool test rules`. Each alert is silent while all is well, and fires when it should.
rule_files: [../../ops/alerts.yml]
evaluation_interval: 5m
tests:
  - name: no week for nine days
    interval: 5m
    input_series:
      - {series: 'doqscan_inventory_up{instance="stale"}', values: 1x2900}
      - {series: 'doqscan_last_success_timestamp_seconds{instance="stale"}', values: 0x2900}
      - {series: 'doqscan_inventory_up{instance="never"}', values: 1x2900}
      - {series: 'doqscan_inventory_up{instance="well"}', values: 1x2900}
      - {series: 'doqscan_last_success_timestamp_seconds{instance="well"}', values: 0x2016 604800x884}
    alert_rule_test:
      - {alertname: DoqscanNoRecentWeek, eval_time: 8d}
      - alertname: DoqscanNoRecentWeek
        eval_time: 10d
        exp_alerts:
          - exp_labels: {severity: warning, instance: stale}
            exp_annotations: &no_week
              summary: No trusted week has been published for nine days. See `doqscan status`.
          - {exp_labels: {severity: warning, instance: never}, exp_annotations: *no_week}

  - name: all is well for two hours, and then nothing is
    interval: 5m
    input_series:
      - {series: doqscan_inventory_up, values: 1x24 0x24 stale}
      - {series: doqscan_week_suspect, values: 0x24 1x24}
      - {series: doqscan_scan_replies_dropped, values: 0x24 7x24}
      - {series: doqscan_scan_shards, values: 4x48}
      - {series: doqscan_scan_shards_finished, values: 1x48}
      - {series: doqscan_scan_probes_sent, values: 0+100x24 2400x24}
      - {series: 'doqscan_worker_up{vantage="a",host="h"}', values: 1x24 0x24}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2h, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4h
        exp_samples:
          - {labels: '{alertname="DoqscanInventoryDown"}', value: 1}
          - {labels: '{alertname="DoqscanWeekSuspect"}', value: 1}
          - {labels: '{alertname="DoqscanRepliesDropped"}', value: 1}
          - {labels: '{alertname="DoqscanScanStalled"}', value: 1}
          - {labels: '{alertname="DoqscanWorkerDown"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 6h
        exp_samples:
          - {labels: '{alertname="DoqscanMetricsMissing"}', value: 1}

  - name: the probes are sent, the backlog is verified for three hours, and then that stops
    interval: 5m
    input_series:
      - {series: doqscan_scan_shards, values: 1x60}
      - {series: doqscan_scan_shards_finished, values: 0x60}
      - {series: doqscan_scan_probes_sent, values: 2400x60}
      - {series: doqscan_scan_backlog, values: 4000-100x36 400x24}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="DoqscanScanStalled"}', eval_time: 3h, exp_samples: []}
      - expr: count(ALERTS{alertname="DoqscanScanStalled", alertstate="firing"})
        eval_time: 5h
        exp_samples: [{labels: '{}', value: 1}]
