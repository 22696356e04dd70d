# The alert rules expect these two job names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: fogward-coordinator
    # authorization: { credentials_file: /etc/prometheus/fogward-token }
    static_configs:
      - targets: ["127.0.0.1:8080"]

  # Only nodes with an [http] table. Their metrics show the site's own traffic.
  - job_name: fogward-node
    static_configs:
      - targets: ["127.0.0.1:8081"]
