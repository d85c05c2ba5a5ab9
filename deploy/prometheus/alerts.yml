# `promtool test rules alerts.test.yml` tests these. docs/accidents.md says more about each cause.
groups:
  - name: onceq
    rules:
      - alert: OnceqNodeDown
        expr: up{job="onceq"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Start it; its peers keep its messages meanwhile."

      - alert: OnceqNotReady
        expr: onceq_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot commit. Its disk hangs or is full, and its log says which."

      - alert: OnceqPeerDown
        expr: onceq_peer_up == 0 unless onceq_peer_stalled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to {{ $labels.peer }}. `onceq status` says why."

      - alert: OnceqPeerStalled
        expr: onceq_peer_stalled == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} is linked to {{ $labels.instance }} but does not answer. Look at its disk."

      - alert: OnceqPeerCloned
        expr: onceq_peer_cloned == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} sees two running copies of {{ $labels.peer }}. Stop the newer one."

      # The count never goes back to zero, so this fires for a day after each rise.
      - alert: OnceqMessagesMissing
        expr: onceq_peer_missing - min_over_time(onceq_peer_missing[1d]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} messages between {{ $labels.instance }} and {{ $labels.peer }} are missing, since a store was wiped or restored."

      # A message that is waiting out a delay is meant to be old. Leave out by `address` any queue that
      # has long delays and is never empty of other messages.
      - alert: OnceqBacklogTooOld
        expr: onceq_queue_oldest_age_seconds > 15 * 60 and onceq_queue_depth > onceq_queue_delayed
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A message has been in {{ $labels.address }} on {{ $labels.instance }} for {{ $value | humanizeDuration }}. `onceq status` says why."

      # These two need no scrape of the peer. While its link is down, what it last said may be out of date.
      - alert: OnceqPeerBacklogTooOld
        expr: onceq_peer_reported_oldest_age_seconds > 15 * 60 and onceq_peer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has held a message for {{ $labels.instance }} for {{ $value | humanizeDuration }}. `onceq status` says why."

      - alert: OnceqPeerDiskFull
        expr: onceq_peer_reported_disk_full == 1 and onceq_peer_up == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.peer }} has told {{ $labels.instance }} that it refuses sends. Free some of its disk."

      - alert: OnceqDeadLetters
        expr: onceq_queue_dead > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.address }} on {{ $labels.instance }} has {{ $value }} dead letters. `onceq dead list` says why."

      - alert: OnceqCallsInDoubt
        expr: increase(onceq_calls_total{outcome="outcome_unknown"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A call from {{ $labels.instance }} may or may not have run. Its caller was told why."

      - alert: OnceqDiskNearlyFull
        expr: >-
          onceq_disk_room_bytes < 512 * 1024 * 1024
          or onceq_disk_room_bytes and predict_linear(onceq_disk_room_bytes[1h], 4 * 3600) < 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} will soon refuse sends: it has room for {{ $value | humanize1024 }}B more."

      - alert: OnceqDiskFull
        expr: onceq_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses sends. Consume messages, or free some disk."

      - alert: OnceqReloadFailed
        expr: increase(onceq_reloads_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not reload its settings, and may not start with them. Its log says why."

      - alert: OnceqQueuesHidden
        expr: onceq_queues_hidden == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No alert can see the queues of {{ $labels.instance }}. Give Prometheus a token that may read."

      - alert: OnceqMqttMessagesLost
        expr: increase(onceq_mqtt_dropped_total{reason=~"session_overflowed|undeliverable"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has dropped messages for an MQTT client. Its log says which client, and why."
