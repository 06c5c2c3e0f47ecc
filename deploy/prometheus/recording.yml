groups:
  - name: raidd-recording
    rules:
      - record: op:raidd_requests:rate1m
        expr: rate(raidd_requests_total[1m])
      - record: op:raidd_request_bytes:rate1m
        expr: rate(raidd_request_bytes_total{op=~"read|write"}[1m])
      # With no requests there is no latency, so these two leave the series out.
      - record: op:raidd_request_duration_seconds:mean1m
        expr: >-
          rate(raidd_request_duration_seconds_sum[1m])
          / (rate(raidd_request_duration_seconds_count[1m]) > 0)
      - record: op:raidd_request_duration_seconds:p99_1m
        expr: histogram_quantile(0.99, rate(raidd_request_duration_seconds_bucket[1m])) >= 0
      - record: member:raidd_member_busy_seconds:rate1m
        expr: rate(raidd_member_busy_seconds_total[1m])
      - record: bus:raidd_bus_busy_seconds:rate1m
        expr: rate(raidd_bus_busy_seconds_total[1m])
      - record: model:raidd_prediction_error_ratio:avg5m
        expr: avg_over_time(raidd_prediction_error_ratio[5m])
