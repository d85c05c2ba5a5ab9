global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# Without an Alertmanager, alerts show only in Prometheus itself.
#alerting:
#  alertmanagers:
#    - static_configs: [{targets: ["alertmanager:9093"]}]

scrape_configs:
  - job_name: onceq
    static_configs:
      - targets: ["hub:7420", "edge-1:7420", "edge-2:7420"]
    # A node that has tokens shows its queues only to one that may read them.
    #authorization:
    #  credentials_file: onceq.token
