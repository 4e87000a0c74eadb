global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # Servers that generate. The alerts expect a canary from every target of this job.
  - job_name: wepa-vllm
    static_configs:
      - targets: ["127.0.0.1:8000"]

  # Standalone detectors; remove this job if you run none.
  - job_name: wepa-detector
    static_configs:
      - targets: ["127.0.0.1:8001"]
