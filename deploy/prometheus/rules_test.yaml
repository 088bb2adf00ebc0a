# promtool test rules deploy/prometheus/rules_test.yaml
# Each rule must fire for the instance `bad`, and not for `good`, which has at most a hiccup.
rule_files: [rules.yaml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="netcp", instance="good"}', values: 1x60}
      - {series: 'up{job="netcp", instance="bad"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: NetcpDown, eval_time: 8m}
      - alertname: NetcpDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical}
            exp_annotations: {summary: "The daemon does not answer."}

  - interval: 1m
    input_series:
      - {series: 'netcp_ready{job="netcp", instance="good"}', values: 0 0 1x58}
      - {series: 'netcp_ready{job="netcp", instance="bad"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: NetcpNotReady, eval_time: 8m}
      - alertname: NetcpNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical}
            exp_annotations: {summary: "The daemon is not ready; /readyz says why."}

  - interval: 1m
    input_series:
      - {series: 'netcp_input_silence_seconds{job="netcp", instance="good"}', values: 1x60}
      - {series: 'netcp_input_silence_seconds{job="netcp", instance="bad"}', values: 1x9 60+60x50}
      - {series: 'netcp_input_silence_seconds{job="netcp", instance="hourly"}', values: 0+60x60}
      - {series: 'netcp_input_silence_limit_seconds{job="netcp", instance="good"}', values: 60x60}
      - {series: 'netcp_input_silence_limit_seconds{job="netcp", instance="bad"}', values: 60x60}
      - {series: 'netcp_input_silence_limit_seconds{job="netcp", instance="hourly"}', values: 10800x60}
    alert_rule_test:
      - {alertname: NetcpNoData, eval_time: 8m}
      - alertname: NetcpNoData
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical}
            exp_annotations: {summary: "The daemon is up, but no samples arrive."}

  - interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="netcp", instance="good"}', values: 1x9 2x50}
      - {series: 'process_start_time_seconds{job="netcp", instance="bad"}', values: 1x9 2+1x50}
    alert_rule_test:
      - {alertname: NetcpRestarting, eval_time: 8m}
      - alertname: NetcpRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "The daemon keeps restarting."}

  - interval: 1m
    input_series:
      - {series: 'netcp_transport_connected{job="netcp", instance="good", endpoint="mqtt://broker:1883"}', values: 1x9 0 1x50}
      - {series: 'netcp_transport_connected{job="netcp", instance="bad", endpoint="mqtt://broker:1883"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: NetcpLinkDown, eval_time: 8m}
      - alertname: NetcpLinkDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical, endpoint: "mqtt://broker:1883"}
            exp_annotations: {summary: "mqtt://broker:1883 is not connected."}

  - interval: 1m
    input_series:
      - {series: 'netcp_alerts_pending{job="netcp", instance="good", output="https://hooks:443"}', values: 0x17 9 0 9 0x40}
      - {series: 'netcp_alerts_pending{job="netcp", instance="bad", output="https://hooks:443"}', values: 0x8 9x51}
    alert_rule_test:
      - {alertname: NetcpAlertsStuck, eval_time: 8m}
      - alertname: NetcpAlertsStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical, output: "https://hooks:443"}
            exp_annotations: {summary: "Alerts are waiting for https://hooks:443."}

  - interval: 1m
    input_series:
      - {series: 'netcp_packets_rejected_total{job="netcp", instance="good", reason="queue_full"}', values: 7x60}
      - {series: 'netcp_packets_rejected_total{job="netcp", instance="bad", reason="queue_full"}', values: 0x9 0+50x50}
    alert_rule_test:
      - {alertname: NetcpDroppingInput, eval_time: 8m}
      - alertname: NetcpDroppingInput
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical, reason: queue_full}
            exp_annotations: {summary: "Packets are lost because the engine cannot keep up."}

  - interval: 1m
    input_series:
      - {series: 'netcp_packets_rejected_total{job="netcp", instance="good", reason="malformed"}', values: 0x16 1x43}
      - {series: 'netcp_packets_rejected_total{job="netcp", instance="bad", reason="malformed"}', values: 0x9 0+5x50}
    alert_rule_test:
      - {alertname: NetcpBadPackets, eval_time: 8m}
      - alertname: NetcpBadPackets
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning, reason: malformed}
            exp_annotations: {summary: "Packets keep being refused as malformed."}

  - interval: 1m
    input_series:
      - {series: 'netcp_shed_level{job="netcp", instance="good"}', values: 0x18 2 2 0x39}
      - {series: 'netcp_shed_level{job="netcp", instance="bad"}', values: 0x9 1x50}
    alert_rule_test:
      - {alertname: NetcpShedding, eval_time: 8m}
      - alertname: NetcpShedding
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "The engine is skipping sweeps to keep up."}

  - interval: 1m
    input_series:
      - {series: 'netcp_engine_errors_total{job="netcp", instance="good"}', values: 0x60}
      - {series: 'netcp_engine_errors_total{job="netcp", instance="bad"}', values: 0x9 1x50}
    alert_rule_test:
      - {alertname: NetcpInternalErrors, eval_time: 8m}
      - alertname: NetcpInternalErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "The daemon survived an internal fault; see its log."}

  - interval: 1m
    input_series:
      - {series: 'netcp_journal_writable{job="netcp", instance="good"}', values: 1x60}
      - {series: 'netcp_journal_writable{job="netcp", instance="bad"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: NetcpJournalUnwritable, eval_time: 8m}
      - alertname: NetcpJournalUnwritable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical}
            exp_annotations: {summary: "Alerts go out without being journalled; check the disk."}

  - interval: 1m
    input_series:
      - {series: 'netcp_checkpoint_failures_total{job="netcp", instance="good", operation="write"}', values: 3x60}
      - {series: 'netcp_checkpoint_failures_total{job="netcp", instance="bad", operation="write"}', values: 0x9 0+6x50}
    alert_rule_test:
      - {alertname: NetcpCheckpointFailing, eval_time: 8m}
      - alertname: NetcpCheckpointFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning, operation: write}
            exp_annotations: {summary: "Checkpoints cannot be saved; check the disk."}

  - interval: 1m
    input_series:
      - {series: 'netcp_record_failures_total{job="netcp", instance="good"}', values: 0x60}
      - {series: 'netcp_record_failures_total{job="netcp", instance="bad"}', values: 0x9 0+12x50}
    alert_rule_test:
      - {alertname: NetcpRecordFailing, eval_time: 8m}
      - alertname: NetcpRecordFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "The record for refits cannot be written; check the disk."}

  - interval: 1m
    input_series:
      - {series: 'netcp_graph_reload_successful{job="netcp", instance="good"}', values: 1x9 0 1x50}
      - {series: 'netcp_graph_reload_successful{job="netcp", instance="bad"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: NetcpGraphFileRefused, eval_time: 8m}
      - alertname: NetcpGraphFileRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "The graph file is not the graph in use, so a restart would lose it."}

  - interval: 1m
    input_series:
      - {series: 'netcp_config_reload_successful{job="netcp", instance="good"}', values: 1x9 0 1x50}
      - {series: 'netcp_config_reload_successful{job="netcp", instance="bad"}', values: 1x9 0x50}
    alert_rule_test:
      - {alertname: NetcpConfigRefused, eval_time: 8m}
      - alertname: NetcpConfigRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "The config or one of its tables is bad, so a restart would fail."}

  - interval: 1m
    input_series:
      - {series: 'netcp_refits_total{job="netcp", instance="good", outcome="unconverged"}', values: 0x9 0+1x50}
      - {series: 'netcp_refits_total{job="netcp", instance="bad", outcome="unconverged"}', values: 0x9 0+1x50}
      - {series: 'netcp_refits_total{job="netcp", instance="good", outcome="success"}', values: 0x9 1x50}
      - {series: 'netcp_refits_total{job="netcp", instance="bad", outcome="success"}', values: 0x60}
    alert_rule_test:
      - {alertname: NetcpRefitsFailing, eval_time: 8m}
      - alertname: NetcpRefitsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "Refits keep failing, and the old graph stays in use."}

  - interval: 1m
    input_series:
      - {series: 'netcp_channels_unhealthy{job="netcp", instance="good", state="silent"}', values: 1x60}
      - {series: 'netcp_channels_unhealthy{job="netcp", instance="bad", state="silent"}', values: 0x9 4x50}
      - {series: 'netcp_channels{job="netcp", instance="good"}', values: 10x60}
      - {series: 'netcp_channels{job="netcp", instance="bad"}', values: 10x60}
    alert_rule_test:
      - {alertname: NetcpChannelsUnhealthy, eval_time: 8m}
      - alertname: NetcpChannelsUnhealthy
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "Over a quarter of the channels have an open health alert."}

  - interval: 1m
    input_series:
      - {series: 'netcp_warning_outcomes_total{job="netcp", instance="good", outcome="confirmed"}', values: 0+1x60}
      - {series: 'netcp_warning_outcomes_total{job="netcp", instance="good", outcome="expired"}', values: 0+4x60}
      - {series: 'netcp_trial_right_ratio{job="netcp", instance="good", graph="in_use"}', values: 0.3x60}
      - {series: 'netcp_warning_outcomes_total{job="netcp", instance="bad", outcome="confirmed"}', values: 0+1x60}
      - {series: 'netcp_warning_outcomes_total{job="netcp", instance="bad", outcome="expired"}', values: 0+4x60}
      - {series: 'netcp_trial_right_ratio{job="netcp", instance="bad", graph="in_use"}', values: 0.95x60}
      - {series: 'netcp_warning_outcomes_total{job="netcp", instance="untried", outcome="confirmed"}', values: 0x60}
      - {series: 'netcp_warning_outcomes_total{job="netcp", instance="untried", outcome="expired"}', values: 0+4x60}
      - {series: 'netcp_graph_edges{job="netcp", instance="untried"}', values: 3x60}
    alert_rule_test:
      - {alertname: NetcpWarningsNotComingTrue, eval_time: 8m}
      - alertname: NetcpWarningsNotComingTrue
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: warning}
            exp_annotations: {summary: "The graph's warnings have stopped coming true; the network may have changed."}
          - exp_labels: {job: netcp, instance: untried, severity: warning}
            exp_annotations: {summary: "The graph's warnings have stopped coming true; the network may have changed."}

  - interval: 1m
    input_series:
      - {series: 'netcp_alerts_dropped_total{job="netcp", output="good"}', values: 3x60}
      - {series: 'netcp_alerts_dropped_total{job="netcp", output="hook"}', values: 0x10 1x50}
    alert_rule_test:
      - {alertname: NetcpDroppingAlerts, eval_time: 8m}
      - alertname: NetcpDroppingAlerts
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, output: hook, severity: critical}
            exp_annotations: {summary: "Alerts will never reach hook; see the log."}

  - interval: 1m
    input_series:
      - {series: 'netcp_messages_dropped_total{job="netcp", output="good"}', values: 3x60}
      - {series: 'netcp_messages_dropped_total{job="netcp", output="hook"}', values: 0x10 1x50}
    alert_rule_test:
      - {alertname: NetcpDroppingMessages, eval_time: 8m}
      - alertname: NetcpDroppingMessages
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, output: hook, severity: warning}
            exp_annotations: {summary: "Messages for hook are dropped."}

  - interval: 1m
    input_series:
      - {series: 'netcp_messages_refused_total{job="netcp", output="good"}', values: 3x60}
      - {series: 'netcp_messages_refused_total{job="netcp", output="hook"}', values: 0x10 1x50}
    alert_rule_test:
      - {alertname: NetcpMessagesRefused, eval_time: 8m}
      - alertname: NetcpMessagesRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: netcp, output: hook, severity: warning}
            exp_annotations: {summary: "hook refuses messages; the log says why."}

  - interval: 1m
    input_series:
      - {series: 'netcp_webhook_failing_seconds{job="netcp", instance="good"}', values: 0x10 60 0x50}
      - {series: 'netcp_webhook_failing_seconds{job="netcp", instance="bad"}', values: 0x10 0+60x50}
    alert_rule_test:
      - {alertname: NetcpWebhookFailing, eval_time: 11m}
      - alertname: NetcpWebhookFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: netcp, instance: bad, severity: critical}
            exp_annotations: {summary: "The webhook takes no alerts, so nobody is told; the log says why."}
