global:
  scrape_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: fap
    static_configs:
      - targets: ["fap-1:9100", "fap-2:9100", "fap-3:9100"]
    relabel_configs:
      - source_labels: [__address__]
        regex: "([^:]+):.*"
        target_label: instance

  - job_name: predictor
    static_configs:
      - targets: ["predictor:9100"]

  # By DNS, so that each learner is found when the service is scaled.
  - job_name: learner
    dns_sd_configs:
      - names: [learner]
        type: A
        port: 9100
        refresh_interval: 10s

  - job_name: origin
    static_configs:
      - targets: ["origin:8000"]

  # The UE agents that the load service drives, while it runs.
  - job_name: devices
    dns_sd_configs:
      - names: [load]
        type: A
        port: 9200
        refresh_interval: 5s
