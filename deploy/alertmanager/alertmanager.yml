# Sends NetCP's incidents and sensor faults, and Prometheus's alerts about NetCP, to Slack. Put the
# address of a Slack incoming webhook in the file `slack-url` beside this one, or change the receiver.
route:
  receiver: people
  # Each incident has a `key`, and so a notification of its own. Sensor faults have none, and share one.
  group_by: [alertname, network, key]
  group_wait: 30s
  group_interval: 1m
  repeat_interval: 12h
  routes:
    - matchers: ['alertname="NetcpIncident"']
      group_wait: 1s
      # An incident that turns critical waits this long at most. Other revisions notify nobody.
      group_interval: 5s

receivers:
  - name: people
    slack_configs:
      - api_url_file: /etc/alertmanager/slack-url
        send_resolved: true
        # Not `.Status | title`, which Alertmanager 0.25 garbles when it sends several at once.
        title: >-
          {{ if .Alerts.Firing }}Firing{{ else }}Resolved{{ end }}:
          {{ .GroupLabels.alertname }} {{ .CommonLabels.severity }}
        # Channel names come from the network. Escaped, they cannot mention anyone or forge a link.
        fallback: &summaries |-
          {{ range (or .Alerts.Firing .Alerts) -}}
          {{ .Annotations.summary | reReplaceAll "&" "&amp;" | reReplaceAll "<" "&lt;" | reReplaceAll ">" "&gt;" }}
          {{ end }}
        text: *summaries
        mrkdwn_in: [pretext]
