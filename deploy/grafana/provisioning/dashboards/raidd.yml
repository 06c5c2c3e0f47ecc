apiVersion: 1
providers:
  - name: raidd
    type: file
    options:
      path: /var/lib/grafana/dashboards/raidd # Put raidd.json here.
