apiVersion: 1
providers:
  - name: onceq
    type: file
    options: {path: /etc/grafana/dashboards}
