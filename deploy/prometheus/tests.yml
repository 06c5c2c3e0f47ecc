# Run with: promtool test rules tests.yml
#
# ALERTS shows every alert at once, so each case also checks that no other one fires.
rule_files: [recording.yml, alerts.yml]
evaluation_interval: 1m

tests:
  - name: rates and latencies
    interval: 30s
    input_series:
      - { series: 'raidd_requests_total{op="read"}', values: 0+300x20 }
      - { series: 'raidd_request_bytes_total{op="read"}', values: 0+3000x20 }
      - { series: 'raidd_request_bytes_total{op="trim"}', values: 0+3000x20 }
      - { series: 'raidd_request_duration_seconds_sum{op="read"}', values: 0+75x20 }
      - { series: 'raidd_request_duration_seconds_count{op="read"}', values: 0+300x20 }
      - { series: 'raidd_request_duration_seconds_bucket{op="read", le="1"}', values: 0+300x20 }
      - { series: 'raidd_request_duration_seconds_bucket{op="read", le="+Inf"}', values: 0+300x20 }
      - { series: 'raidd_request_duration_seconds_sum{op="write"}', values: 0x20 }
      - { series: 'raidd_request_duration_seconds_count{op="write"}', values: 0x20 }
      - { series: 'raidd_request_duration_seconds_bucket{op="write", le="1"}', values: 0x20 }
      - { series: 'raidd_request_duration_seconds_bucket{op="write", le="+Inf"}', values: 0x20 }
      - { series: 'raidd_member_busy_seconds_total{member="a"}', values: 0+15x20 }
      - { series: 'raidd_bus_busy_seconds_total{bus="0"}', values: 0+7.5x20 }
    promql_expr_test:
      - expr: '{__name__=~".+:raidd_.+"}'
        eval_time: 5m
        exp_samples:
          - { labels: 'op:raidd_requests:rate1m{op="read"}', value: 10 }
          - { labels: 'op:raidd_request_bytes:rate1m{op="read"}', value: 100 }
          - { labels: 'op:raidd_request_duration_seconds:mean1m{op="read"}', value: 0.25 }
          - { labels: 'op:raidd_request_duration_seconds:p99_1m{op="read"}', value: 0.99 }
          - { labels: 'member:raidd_member_busy_seconds:rate1m{member="a"}', value: 0.5 }
          - { labels: 'bus:raidd_bus_busy_seconds:rate1m{bus="0"}', value: 0.25 }

  - name: a lost member warns at once, and is critical unless rebuilt in 15 minutes
    interval: 1m
    input_series:
      - { series: 'raidd_members{array="left", state="missing"}', values: 0x4 1x30 }
      - { series: 'raidd_notices{array="left", kind="degraded"}', values: 0x4 1x30 }
      - { series: 'raidd_members{array="rebuilt", state="faulty"}', values: 0x4 1x9 0x20 }
      - { series: 'raidd_members{array="rebuilt", state="spare"}', values: 1x35 }
      - { series: 'raidd_notices{array="rebuilt", kind="degraded"}', values: 0x4 1x9 0x20 }
    promql_expr_test:
      - expr: &firing count by (alertname, array, member) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="RaiddMemberFailed", array="left"}', value: 1 }
          - { labels: '{alertname="RaiddMemberFailed", array="rebuilt"}', value: 1 }
      - expr: *firing
        eval_time: 19m
        exp_samples:
          - { labels: '{alertname="RaiddMemberFailed", array="left"}', value: 1 }
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="RaiddMemberFailed", array="left"}', value: 1 }
          - { labels: '{alertname="RaiddArrayDegraded", array="left"}', value: 1 }

  - name: failure, a full file system and failed requests alert at once
    interval: 1m
    input_series:
      - { series: 'raidd_notices{kind="failed"}', values: 0 0 1 }
      - { series: 'raidd_notices{kind="requests-stuck"}', values: 0 0 1 }
      - { series: 'raidd_notices{kind="out-of-space"}', values: 0 0 1 }
      - { series: 'raidd_request_errors_total{op="read"}', values: 0 0 3 }
      - { series: 'raidd_request_errors_total{op="write_zeroes"}', values: 0 5 9 }
    promql_expr_test:
      - { expr: *firing, eval_time: 1m, exp_samples: [] }
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="RaiddArrayFailed"}', value: 1 }
          - { labels: '{alertname="RaiddOutOfSpace"}', value: 1 }
          - { labels: '{alertname="RaiddRequestsStuck"}', value: 1 }
          - { labels: '{alertname="RaiddRequestErrors"}', value: 1 }

  - name: a restart is not an outage
    interval: 1m
    input_series:
      - { series: 'up{job="raidd"}', values: 1 0 1 0 0 0 }
      - { series: 'up{job="other"}', values: 0x5 }
    promql_expr_test:
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="RaiddDown"}', value: 1 }

  - name: a slow member is named, and a moment of slowness is not
    interval: 1m
    input_series:
      - { series: 'raidd_member_slow{member="slow"}', values: 1x5 0 1x10 }
      - { series: 'raidd_member_slow{member="hiccup"}', values: 0x5 1 0x10 }
    promql_expr_test:
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - { labels: '{alertname="RaiddMemberSlow", member="slow"}', value: 1 }

  - name: healing warns for an hour, and loss stays
    interval: 1m
    input_series:
      - { series: 'raidd_member_errors_total{array="healed", member="a", kind="checksum"}', values: 0 0 2x90 }
      - { series: 'raidd_healed_blocks_total{array="healed"}', values: 0 0 2x90 }
      - { series: 'raidd_notices{array="healed", kind="data-lost"}', values: 0x92 }
      - { series: 'raidd_notices{array="lost", kind="data-lost"}', values: 0 0 1x90 }
    promql_expr_test:
      - { expr: *firing, eval_time: 1m, exp_samples: [] }
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="RaiddMemberErrors", array="healed", member="a"}', value: 1 }
          - { labels: '{alertname="RaiddBlocksHealed", array="healed"}', value: 1 }
          - { labels: '{alertname="RaiddDataLost", array="lost"}', value: 1 }
      - expr: *firing
        eval_time: 70m
        exp_samples:
          - { labels: '{alertname="RaiddDataLost", array="lost"}', value: 1 }

  - name: what a scrub leaves behind, and what is only at risk
    interval: 1m
    input_series:
      - { series: 'raidd_notices{array="checked", kind="scrub-damage"}', values: "1" }
      - { series: 'raidd_notices{array="repaired", kind="scrub-damage"}', values: "0" }
      - { series: 'raidd_warnings{array="neglected", kind="scrub-overdue"}', values: "1" }
      - { series: 'raidd_warnings{array="tight", kind="low-space"}', values: "1" }
      - { series: 'raidd_warnings{array="trial", kind="shared-disk"}', values: "1" }
    promql_expr_test:
      - expr: *firing
        eval_time: 0m
        exp_samples:
          - { labels: '{alertname="RaiddScrubMismatches", array="checked"}', value: 1 }
          - { labels: '{alertname="RaiddScrubOverdue", array="neglected"}', value: 1 }
          - { labels: '{alertname="RaiddArrayAtRisk", array="tight"}', value: 1 }

  - name: a rebuild that stands still
    interval: 1m
    input_series:
      - { series: 'raidd_task_running{array="stuck"}', values: 1x30 }
      - { series: 'raidd_task_progress_ratio{array="stuck"}', values: 0+0.1x4 0.4x25 }
      - { series: 'raidd_task_running{array="moving"}', values: 1x30 }
      - { series: 'raidd_task_progress_ratio{array="moving"}', values: 0+0.01x30 }
      - { series: 'raidd_task_running{array="idle"}', values: 0x30 }
      - { series: 'raidd_task_progress_ratio{array="idle"}', values: 0x30 }
    promql_expr_test:
      - { expr: *firing, eval_time: 15m, exp_samples: [] }
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="RaiddTaskStalled", array="stuck"}', value: 1 }

  - name: drift counts for the twin's latency, with enough requests and no background work
    interval: 1m
    input_series:
      - { series: 'raidd_prediction_error_ratio{array="off", model="twin", quantity="read_latency"}', values: "-0.5+0x30" }
      - { series: 'raidd_prediction_error_ratio{array="close", model="twin", quantity="read_latency"}', values: "0.1+0x30" }
      - { series: 'raidd_prediction_error_ratio{array="close", model="lee", quantity="read_latency"}', values: "0.9+0x30" }
      - { series: 'raidd_prediction_error_ratio{array="busy", model="twin", quantity="read_latency"}', values: "-0.5+0x30" }
      - { series: 'raidd_prediction_error_ratio{array="quiet", model="twin", quantity="read_latency"}', values: "-0.5+0x30" }
      - { series: 'raidd_requests_total{array="off", op="read"}', values: "0+6000x30" }
      - { series: 'raidd_requests_total{array="close", op="read"}', values: "0+6000x30" }
      - { series: 'raidd_requests_total{array="busy", op="read"}', values: "0+6000x30" }
      - { series: 'raidd_requests_total{array="quiet", op="read"}', values: "0+20x30" }
      - { series: 'raidd_task_running{array="busy", task="rebuild"}', values: 1x30 }
    promql_expr_test:
      - { expr: *firing, eval_time: 14m, exp_samples: [] }
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="RaiddModelDrift", array="off"}', value: 1 }

  - name: the summary names the array, if it has a name
    interval: 1m
    input_series:
      - { series: 'raidd_notices{instance="a:9809", array="tank", kind="failed"}', values: "1" }
      - { series: 'raidd_notices{instance="b:9809", kind="failed"}', values: "1" }
    alert_rule_test:
      - alertname: RaiddArrayFailed
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "a:9809", array: tank, kind: failed }
            exp_annotations:
              summary: tank on a:9809 has failed.
              description: &advice More members are lost than the redundancy covers. Run raidd status.
          - exp_labels: { severity: critical, instance: "b:9809", kind: failed }
            exp_annotations: { summary: "The array on b:9809 has failed.", description: *advice }
