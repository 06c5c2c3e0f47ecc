# Those on raidd_notices and raidd_warnings fire on what `raidd status` and the page say.
groups:
  - name: raidd-alerts
    rules:
      - alert: RaiddDown
        expr: up{job="raidd"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: raidd on {{ $labels.instance }} does not answer.
          description: Run systemctl status raidd.

      - alert: RaiddArrayFailed
        expr: raidd_notices{kind="failed"} > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} has failed.'
          description: More members are lost than the redundancy covers. Run raidd status.

      - alert: RaiddArrayDegraded
        expr: raidd_notices{kind="degraded"} > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} is degraded.'
          description: One more loss may lose data. Run raidd status.

      - alert: RaiddMemberFailed
        expr: sum without (state) (raidd_members{state=~"faulty|stale|missing"}) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} has lost a member.'
          description: Run raidd status, then remove the member and add another.

      - alert: RaiddMemberErrors
        expr: sum without (kind) (increase(raidd_member_errors_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.member }} on {{ $labels.instance }} has had errors within the hour.'
          description: Check the disk and its cable, and consider raidd replace.

      - alert: RaiddMemberSlow
        expr: avg_over_time(raidd_member_slow[5m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.member }} on {{ $labels.instance }} is much slower than it should be.'
          description: Disks often slow down before they fail. Consider raidd replace.

      - alert: RaiddDataLost
        expr: raidd_notices{kind="data-lost"} > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} has lost data.'
          description: Some blocks cannot be reconstructed. Restore them from a backup, and scrub.

      - alert: RaiddBlocksHealed
        expr: increase(raidd_healed_blocks_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} has healed blocks within the hour.'
          description: No data is lost. Run raidd scrub --repair to find any others.

      - alert: RaiddScrubMismatches
        expr: raidd_notices{kind="scrub-damage"} > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} has mismatches that are not repaired.'
          description: Run raidd scrub --repair.

      - alert: RaiddScrubOverdue
        expr: raidd_warnings{kind="scrub-overdue"} > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} is overdue for a scrub.'
          description: Run raidd scrub, and schedule it.

      - alert: RaiddTaskStalled
        expr: raidd_task_running == 1 and changes(raidd_task_progress_ratio[5m]) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.task }} on {{ $labels.instance }} makes no progress.
          description: Run raidd status, and look for a slow or hung member.

      - alert: RaiddOutOfSpace
        expr: raidd_notices{kind="out-of-space"} > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} is out of space.'
          description: Free some space on the file system under its sparse members.

      - alert: RaiddRequestsStuck
        expr: raidd_notices{kind="requests-stuck"} > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} answers no request.'
          description: Run raidd status, and look for a member that does not answer.

      - alert: RaiddArrayAtRisk
        expr: raidd_warnings{kind=~"member-moved|low-space|cannot-flush"} > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} is at risk: {{ $labels.kind }}.'
          description: Run raidd status.

      - alert: RaiddRequestErrors
        expr: increase(raidd_request_errors_total{op=~"read|write|flush"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} is failing requests.'
          description: Clients are getting errors. Run raidd status and read the log.

      # The twin only approximates background work, so drift is expected while any runs. A few
      # requests differ from their twins by chance. A cached write takes only processor time, which
      # the twin leaves out.
      - alert: RaiddModelDrift
        expr: |-
          abs(model:raidd_prediction_error_ratio:avg5m{model="twin", quantity=~".*_latency"}) > 0.25
          and count_over_time(raidd_prediction_error_ratio[5m]) >= 4
          and on (job, instance, array) sum without (op) (increase(raidd_requests_total[5m])) > 1000
          unless on (job, instance, array) raidd_task_running == 1
          unless on (job, instance, array, quantity) label_replace(
            abs(avg_over_time(raidd_observed_latency_seconds{op="write"}[5m])
              - avg_over_time(raidd_predicted_latency_seconds{op="write"}[5m])) < 0.005,
            "quantity", "write_latency", "", "")
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ or $labels.array "The array" }} on {{ $labels.instance }} has left its model.'
          description: Look for a slow member, or run raidd calibrate for a new rig.
