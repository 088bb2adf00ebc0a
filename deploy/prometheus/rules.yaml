# About the service itself. What it detects goes out as its own alerts, and not through these.
groups:
  - name: netcp
    rules:
      - alert: NetcpDown
        expr: up{job="netcp"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The daemon does not answer."}

      - alert: NetcpNotReady
        expr: netcp_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The daemon is not ready; /readyz says why."}

      - alert: NetcpNoData
        expr: netcp_input_silence_seconds > netcp_input_silence_limit_seconds + 60
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The daemon is up, but no samples arrive."}

      - alert: NetcpRestarting
        expr: changes(process_start_time_seconds{job="netcp"}[30m]) > 3
        labels: {severity: warning}
        annotations: {summary: "The daemon keeps restarting."}

      - alert: NetcpLinkDown
        expr: netcp_transport_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.endpoint }} is not connected."}

      - alert: NetcpWebhookFailing
        expr: netcp_webhook_failing_seconds > 120
        labels: {severity: critical}
        annotations: {summary: "The webhook takes no alerts, so nobody is told; the log says why."}

      - alert: NetcpAlertsStuck
        expr: min_over_time(netcp_alerts_pending[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Alerts are waiting for {{ $labels.output }}."}

      - alert: NetcpDroppingAlerts
        expr: increase(netcp_alerts_dropped_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Alerts will never reach {{ $labels.output }}; see the log."}

      - alert: NetcpDroppingMessages
        expr: increase(netcp_messages_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Messages for {{ $labels.output }} are dropped."}

      - alert: NetcpMessagesRefused
        expr: increase(netcp_messages_refused_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.output }} refuses messages; the log says why."}

      - alert: NetcpDroppingInput
        expr: increase(netcp_packets_rejected_total{reason="queue_full"}[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Packets are lost because the engine cannot keep up."}

      - alert: NetcpBadPackets
        expr: increase(netcp_packets_rejected_total{reason!="queue_full"}[5m]) > 0
        for: 8m
        labels: {severity: warning}
        annotations: {summary: "Packets keep being refused as {{ $labels.reason }}."}

      - alert: NetcpShedding
        expr: netcp_shed_level > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The engine is skipping sweeps to keep up."}

      - alert: NetcpInternalErrors
        expr: increase(netcp_engine_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The daemon survived an internal fault; see its log."}

      - alert: NetcpJournalUnwritable
        expr: netcp_journal_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Alerts go out without being journalled; check the disk."}

      - alert: NetcpCheckpointFailing
        expr: increase(netcp_checkpoint_failures_total{operation="write"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Checkpoints cannot be saved; check the disk."}

      - alert: NetcpRecordFailing
        expr: increase(netcp_record_failures_total[15m]) > 0 or increase(netcp_archive_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The record for refits cannot be written; check the disk."}

      - alert: NetcpGraphFileRefused
        expr: netcp_graph_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The graph file is not the graph in use, so a restart would lose it."}

      - alert: NetcpConfigRefused
        expr: netcp_config_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The config or one of its tables is bad, so a restart would fail."}

      - alert: NetcpRefitsFailing
        expr: >-
          sum without (outcome) (increase(netcp_refits_total{outcome!~"success|too_few|worse|no_gain"}[6h])) > 2
          unless sum without (outcome) (increase(netcp_refits_total{outcome="success"}[6h])) > 0
        labels: {severity: warning}
        annotations: {summary: "Refits keep failing, and the old graph stays in use."}

      # A graph that was never tried on held-out cascades is expected to be right 40% of the time.
      - alert: NetcpWarningsNotComingTrue
        expr: >-
          sum without (outcome) (increase(netcp_warning_outcomes_total{outcome=~"confirmed|unattributed|late"}[1d]))
          / (sum without (outcome) (increase(netcp_warning_outcomes_total{outcome!~"unobserved|retracted"}[1d])) >= 20)
          < 0.25 * (sum without (graph) (netcp_trial_right_ratio{graph="in_use"} > 0) or 0.4 + 0 * netcp_graph_edges)
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The graph's warnings have stopped coming true; the network may have changed."}

      - alert: NetcpChannelsUnhealthy
        expr: sum without (state) (netcp_channels_unhealthy) > 0.25 * netcp_channels
        for: 8m
        labels: {severity: warning}
        annotations: {summary: "Over a quarter of the channels have an open health alert."}
