# The alerts that take weeks, evaluated once a day. Run with: promtool test rules tests-weeks.yml
rule_files: [alerts.yml]
evaluation_interval: 1d

tests:
  - name: a scrub is overdue after 35 days, except in RAID 0
    interval: 1d
    input_series:
      - { series: 'raidd_start_time_seconds', values: 0x40 }
      - { series: 'raidd_last_scrub_timestamp_seconds{array="never"}', values: 0x40 }
      - { series: 'raidd_last_scrub_timestamp_seconds{array="once"}', values: 0 172800x39 }
      - { series: 'raidd_last_scrub_timestamp_seconds{array="daily"}', values: 0+86400x40 }
      - { series: 'raidd_last_scrub_timestamp_seconds{array="stripe"}', values: 0x40 }
      - { series: 'raidd_array_info{array="stripe", level="0"}', values: 1x40 }
    promql_expr_test:
      - expr: &firing count by (alertname, array, member) (ALERTS{alertstate="firing"})
        eval_time: 35d
        exp_samples: []
      - expr: *firing
        eval_time: 36d
        exp_samples:
          - { labels: '{alertname="RaiddScrubOverdue", array="never"}', value: 1 }
      - expr: *firing
        eval_time: 38d
        exp_samples:
          - { labels: '{alertname="RaiddScrubOverdue", array="never"}', value: 1 }
          - { labels: '{alertname="RaiddScrubOverdue", array="once"}', value: 1 }
