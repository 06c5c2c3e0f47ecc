# Scrapes one raidd on this host. The rules expect the job to be called raidd.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - recording.yml
  - alerts.yml

scrape_configs:
  - job_name: raidd
    static_configs:
      - targets: ["127.0.0.1:9809"]
