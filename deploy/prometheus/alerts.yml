# `promtool test rules alerts.test.yml` tests these. docs/accidents.md says more about each cause.
groups:
  - name: onceq
    rules:
      # 1 for each process of a node that fails over, with the node's name. It lasts while the process cannot be scraped.
      - record: onceq:failover_process
        expr: >-
          max by (job, instance, name) (onceq_node_info and on (job, instance) onceq_failover_epoch)
          or on (job, instance) (onceq:failover_process and on (job, instance) up == 0)

      - alert: OnceqNodeDown
        expr: up{job="onceq"} == 0 unless on (job, instance) onceq:failover_process
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Start it; its peers keep its messages meanwhile."

      - alert: OnceqNotReady
        expr: onceq_ready == 0 unless onceq_standby == 1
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

      # The count never goes back to zero, so this fires for a day after each rise. With failover, the
      # earlier count may be another process's.
      - alert: OnceqMessagesMissing
        expr: >-
          (
            onceq_peer_missing * on (job, instance) group_left (name) onceq:failover_process
            - on (job, name, peer) group_left ()
            min by (job, name, peer) (min_over_time(onceq_peer_missing[1d]) * on (job, instance) group_left (name) onceq:failover_process)
            or on (job, instance, peer) onceq_peer_missing - min_over_time(onceq_peer_missing[1d])
          ) > 0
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
        expr: onceq_queues_hidden == 1 unless onceq_standby == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No alert can see the queues of {{ $labels.instance }}. Give Prometheus a token that may read."

      - alert: OnceqMqttMessagesLost
        expr: increase(onceq_mqtt_dropped_total{reason=~"session_overflowed|undeliverable"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has dropped messages for an MQTT client. Its log says which client, and why."

      - alert: OnceqNoActiveProcess
        expr: >-
          count by (job, name) (onceq:failover_process)
          unless on (job, name) (onceq:failover_process and on (job, instance) onceq_standby == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No process of {{ $labels.name }} is active, so it does no work. Look at its database, and at `onceq status` on each."

      - alert: OnceqProcessDown
        expr: onceq:failover_process and on (job, instance) up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}, a process of {{ $labels.name }}, cannot be scraped. Start it; its disk may be empty."

      - alert: OnceqNoStandby
        expr: >-
          max by (job, name) ((onceq_failover_standbys and onceq_standby == 0) * on (job, instance) group_left (name) onceq:failover_process) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} has no standby, so nothing can take over. Start its other process."

      - alert: OnceqStandbyLagging
        expr: >-
          max by (job, name) (onceq_failover_lag_seconds * on (job, instance) group_left (name) onceq:failover_process) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A standby of {{ $labels.name }} is {{ $value | humanizeDuration }} behind, so a takeover would be slow. Look at its disk and network."

      - alert: OnceqDatabaseUnusable
        expr: onceq_failover_error == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its database, so it cannot be active. `onceq status` says why."

      - alert: OnceqDatabaseUnsafe
        expr: >-
          max by (job, name) (onceq_failover_unsafe_settings * on (job, instance) group_left (name) onceq:failover_process) > 0
        labels: {severity: warning}
        annotations:
          summary: "The database of {{ $labels.name }} is set up so that it can lose commits. `onceq status` says which settings."

      # The node reports this for a day.
      - alert: OnceqDatabaseRestored
        expr: >-
          max by (job, name) (onceq_failover_restored * on (job, instance) group_left (name) onceq:failover_process) == 1
        labels: {severity: critical}
        annotations:
          summary: "The database of {{ $labels.name }} has gone back in time, and the node with it. Messages may be missing or come again."
