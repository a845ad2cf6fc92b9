apiVersion: 1

providers:
  - name: fogcache
    type: file
    allowUiUpdates: false
    options:
      path: /etc/grafana/dashboards
