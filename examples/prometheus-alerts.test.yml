# Run with: promtool test rules examples/prometheus-alerts.test.yml
# Each check lists every alert that fires at that time.
rule_files: [prometheus-alerts.yml]
evaluation_interval: 1m

tests:
  - name: A writer with a standby raises nothing, even across a takeover
    interval: 1m
    input_series:
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 1x4 0x5
      - series: 'plaza2_stream_proven{job="plaza2", instance="b", stream="FORTS_TRADE_REPL"}'
        values: 0x5 1x4
      - series: 'plaza2_unacknowledged_notices{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 0x10
      - series: 'up{job="plaza2", instance="a"}'
        values: 1x10
      - series: 'up{job="plaza2", instance="b"}'
        values: 1x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 6m
        exp_samples: []
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples: []

  - name: A stream that was never proven fires once, though another is fine
    interval: 1m
    input_series:
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 1x10
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_POS_REPL"}'
        values: 0x10
      - series: 'plaza2_stream_proven{job="plaza2", instance="b", stream="FORTS_POS_REPL"}'
        values: 0x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2StreamNotProven", alertstate="firing", severity="critical", job="plaza2", stream="FORTS_POS_REPL"}'
            value: 1

  - name: A standby that does not take over from a dead writer fires
    interval: 1m
    input_series:
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 1 1 stale
      - series: 'plaza2_stream_proven{job="plaza2", instance="b", stream="FORTS_TRADE_REPL"}'
        values: 0x10
      - series: 'up{job="plaza2", instance="a"}'
        values: 1 1 0x8
      - series: 'up{job="plaza2", instance="b"}'
        values: 1x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2StreamNotProven", alertstate="firing", severity="critical", job="plaza2", stream="FORTS_TRADE_REPL"}'
            value: 1
          - labels: 'ALERTS{alertname="Plaza2SyncDown", alertstate="firing", severity="warning", job="plaza2", instance="a"}'
            value: 1

  - name: A good database does not hide a bad one
    interval: 1m
    input_series:
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 0x10
      - series: 'plaza2_stream_proven{job="plaza2-test", instance="b", stream="FORTS_TRADE_REPL"}'
        values: 1x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2StreamNotProven", alertstate="firing", severity="critical", job="plaza2", stream="FORTS_TRADE_REPL"}'
            value: 1

  - name: A notice fires once, until it is acknowledged
    interval: 1m
    input_series:
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 1x10
      - series: 'plaza2_unacknowledged_notices{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 0 1 1 0
      - series: 'plaza2_unacknowledged_notices{job="plaza2", instance="b", stream="FORTS_TRADE_REPL"}'
        values: 0 1 1 0
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2UnacknowledgedNotices", alertstate="firing", severity="critical", job="plaza2", stream="FORTS_TRADE_REPL"}'
            value: 1
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples: []

  - name: A job with no sync up fires, though another job has one
    interval: 1m
    input_series:
      - series: 'up{job="plaza2", instance="a"}'
        values: 0x10
      - series: 'plaza2_stream_proven{job="plaza2-test", instance="b", stream="FORTS_TRADE_REPL"}'
        values: 1x10
      - series: 'up{job="plaza2-test", instance="b"}'
        values: 1x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2NoSync", alertstate="firing", severity="critical", job="plaza2"}'
            value: 1

  - name: Having nothing to scrape fires
    interval: 1m
    input_series:
      - series: 'up{job="node", instance="x"}'
        values: 1x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2NoSync", alertstate="firing", severity="critical"}'
            value: 1

  - name: A stream that a restarted sync leaves out fires
    interval: 1m
    input_series:
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: 1x10
      - series: 'plaza2_stream_proven{job="plaza2", instance="a", stream="FORTS_POS_REPL"}'
        values: 1 1 stale
      - series: 'up{job="plaza2", instance="a"}'
        values: 1x10
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2StreamVanished", alertstate="firing", severity="critical", job="plaza2", stream="FORTS_POS_REPL"}'
            value: 1

  - name: A clock that is off fires, and one slow stream does not
    interval: 1m
    input_series:
      - series: 'plaza2_clock_offset_seconds{job="plaza2", instance="a", stream="FORTS_TRADE_REPL"}'
        values: -2x10
      - series: 'plaza2_clock_offset_seconds{job="plaza2", instance="b", stream="FORTS_TRADE_REPL"}'
        values: 0.01x10
      - series: 'plaza2_clock_offset_seconds{job="plaza2", instance="b", stream="FORTS_TRADE_REPL_MATCH2"}'
        values: 3x10
    promql_expr_test:
      - expr: ALERTS{alertname="Plaza2ClockOff", alertstate="firing"}
        eval_time: 7m
        exp_samples:
          - labels: 'ALERTS{alertname="Plaza2ClockOff", alertstate="firing", severity="warning", job="plaza2", instance="a"}'
            value: 1
