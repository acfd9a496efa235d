# Prometheus alert rules for `plaza2 sync --metrics`. Give each database one scrape job whose name begins
# with "plaza2", and put the writer and its standbys in it.
groups:
  - name: plaza2
    rules:
      # A standby shows 0, so the best of the syncs counts. The pause allows for a takeover or a restart.
      - alert: Plaza2StreamNotProven
        expr: max by (job, stream) (plaza2_stream_proven) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No sync has {{ $labels.stream }} online and proven. Run plaza2 status."

      - alert: Plaza2UnacknowledgedNotices
        expr: max by (job, stream) (plaza2_unacknowledged_notices) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} may lack rows or hold wrong ones. Run plaza2 notices."

      # With no sync there is no series for the rules above to fire on.
      - alert: Plaza2NoSync
        expr: max by (job) (up{job=~"plaza2.*"}) == 0 or absent(plaza2_stream_proven)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No sync answers, so nothing is known of the mirror."

      # One of several syncs has gone, or was started without a stream. Silence it if you retired the stream.
      - alert: Plaza2StreamVanished
        expr: >-
          max by (job, stream) (present_over_time(plaza2_stream_proven[6h]))
          unless max by (job, stream) (plaza2_stream_proven)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No sync reports {{ $labels.stream }} any more."

      # Also a standby, whose loss nothing else shows.
      - alert: Plaza2SyncDown
        expr: up{job=~"plaza2.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The sync at {{ $labels.instance }} does not answer."

      # A stream that is late adds to its reading, so the least counts.
      - alert: Plaza2ClockOff
        expr: abs(min by (job, instance) (plaza2_clock_offset_seconds)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is over a second from the exchange's. Check NTP."
