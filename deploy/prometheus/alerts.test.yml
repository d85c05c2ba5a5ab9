rule_files: [alerts.yml]
evaluation_interval: 1m

# Beside the series that must fire stands one that must not.
tests:
  - name: a node that is down, but not one that restarts or is another job's
    interval: 1m
    input_series:
      - {series: 'up{job="onceq",instance="hq"}', values: 1 0x9}
      - {series: 'up{job="onceq",instance="shop"}', values: 1 1 1 1 0 1x5}
      - {series: 'up{job="other",instance="db"}', values: 0x10}
    alert_rule_test:
      - {alertname: OnceqNodeDown, eval_time: 2m}
      - alertname: OnceqNodeDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: onceq, instance: hq}
            exp_annotations: {summary: hq cannot be scraped. Start it; its peers keep its messages meanwhile.}

  - name: a store that cannot commit
    interval: 1m
    input_series:
      - {series: 'onceq_ready{instance="hq"}', values: 1 0 0 1}
    alert_rule_test:
      - {alertname: OnceqNotReady, eval_time: 1m}
      - alertname: OnceqNotReady
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hq}
            exp_annotations: {summary: "hq cannot commit. Its disk hangs or is full, and its log says which."}
      - {alertname: OnceqNotReady, eval_time: 3m}

  - name: a peer is either down or stalled, and a short outage is neither
    interval: 1m
    input_series:
      - {series: 'onceq_peer_up{instance="hq",peer="ship"}', values: 0x10}
      - {series: 'onceq_peer_stalled{instance="hq",peer="ship"}', values: 0x10}
      - {series: 'onceq_peer_up{instance="hq",peer="plant"}', values: 0x10}
      - {series: 'onceq_peer_stalled{instance="hq",peer="plant"}', values: 1x10}
      - {series: 'onceq_peer_up{instance="hq",peer="shop"}', values: 1 1 1 0 0 0 0 1x3}
      - {series: 'onceq_peer_stalled{instance="hq",peer="shop"}', values: 0x10}
    alert_rule_test:
      - {alertname: OnceqPeerDown, eval_time: 4m}
      - alertname: OnceqPeerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hq, peer: ship}
            exp_annotations: {summary: "hq has no link to ship. `onceq status` says why."}
      - alertname: OnceqPeerStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hq, peer: plant}
            exp_annotations: {summary: plant is linked to hq but does not answer. Look at its disk.}

  - name: what a peer says of itself, while it is linked
    interval: 1m
    input_series:
      - {series: 'onceq_peer_up{instance="hq",peer="shop"}', values: 1x10}
      - {series: 'onceq_peer_up{instance="hq",peer="ship"}', values: 0x10}
      - {series: 'onceq_peer_reported_oldest_age_seconds{instance="hq",peer="shop"}', values: 1200x10}
      - {series: 'onceq_peer_reported_oldest_age_seconds{instance="hq",peer="ship"}', values: 1200x10}
      - {series: 'onceq_peer_reported_disk_full{instance="hq",peer="shop"}', values: 1x10}
      - {series: 'onceq_peer_reported_disk_full{instance="hq",peer="ship"}', values: 1x10}
    alert_rule_test:
      - alertname: OnceqPeerBacklogTooOld
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hq, peer: shop}
            exp_annotations: {summary: "shop has held a message for hq for 20m 0s. `onceq status` says why."}
      - alertname: OnceqPeerDiskFull
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hq, peer: shop}
            exp_annotations: {summary: shop has told hq that it refuses sends. Free some of its disk.}

  - name: a clone, at once
    interval: 1m
    input_series:
      - {series: 'onceq_peer_cloned{instance="hq",peer="shop"}', values: 0 1 0}
    alert_rule_test:
      - alertname: OnceqPeerCloned
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hq, peer: shop}
            exp_annotations: {summary: hq sees two running copies of shop. Stop the newer one.}
      - {alertname: OnceqPeerCloned, eval_time: 2m}

  - name: missing messages for a day after a rise, even one that came while the node was away
    interval: 1m
    input_series:
      - {series: 'onceq_peer_missing{instance="hq",peer="shop"}', values: 5 5 stale _x20 47x1500}
      - {series: 'onceq_peer_missing{instance="hq",peer="ship"}', values: 9x1500}
    alert_rule_test:
      - {alertname: OnceqMessagesMissing, eval_time: 1m}
      - alertname: OnceqMessagesMissing
        eval_time: 23h
        exp_alerts:
          - exp_labels: {severity: critical, instance: hq, peer: shop}
            exp_annotations: {summary: "42 messages between hq and shop are missing, since a store was wiped or restored."}
      - {alertname: OnceqMessagesMissing, eval_time: 25h}

  - name: an old backlog, but not a deep one that moves, nor a delayed message
    interval: 1m
    input_series:
      - {series: 'onceq_queue_oldest_age_seconds{instance="shop",address="orders@hq"}', values: 0+60x30}
      - {series: 'onceq_queue_depth{instance="shop",address="orders@hq"}', values: 3x30}
      - {series: 'onceq_queue_delayed{instance="shop",address="orders@hq"}', values: 0x30}
      - {series: 'onceq_queue_oldest_age_seconds{instance="shop",address="logs@hq"}', values: 20x30}
      - {series: 'onceq_queue_depth{instance="shop",address="logs@hq"}', values: 1000000x30}
      - {series: 'onceq_queue_delayed{instance="shop",address="logs@hq"}', values: 0x30}
      - {series: 'onceq_queue_oldest_age_seconds{instance="shop",address="reminders"}', values: 0+60x30}
      - {series: 'onceq_queue_depth{instance="shop",address="reminders"}', values: 1x30}
      - {series: 'onceq_queue_delayed{instance="shop",address="reminders"}', values: 1x30}
    alert_rule_test:
      - {alertname: OnceqBacklogTooOld, eval_time: 20m}
      - alertname: OnceqBacklogTooOld
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, instance: shop, address: orders@hq}
            exp_annotations: {summary: "A message has been in orders@hq on shop for 21m 0s. `onceq status` says why."}

  - name: dead letters until they are dealt with
    interval: 1m
    input_series:
      - {series: 'onceq_queue_dead{instance="hq",address="orders"}', values: 0 3x60 0}
    alert_rule_test:
      - alertname: OnceqDeadLetters
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, instance: hq, address: orders}
            exp_annotations: {summary: "orders on hq has 3 dead letters. `onceq dead list` says why."}
      - {alertname: OnceqDeadLetters, eval_time: 62m}

  - name: a disk with little room or that is filling fast, but not one that fills slowly
    interval: 1m
    input_series:
      - {series: 'onceq_disk_room_bytes{instance="small"}', values: 104857600x30}
      - {series: 'onceq_disk_room_bytes{instance="fast"}', values: 53687091200-1073741824x30}
      - {series: 'onceq_disk_room_bytes{instance="slow"}', values: 53687091200-1048576x30}
    alert_rule_test:
      - {alertname: OnceqDiskNearlyFull, eval_time: 9m}
      - alertname: OnceqDiskNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: small}
            exp_annotations: {summary: "small will soon refuse sends: it has room for 100MiB more."}
          - exp_labels: {severity: warning, instance: fast}
            exp_annotations: {summary: "fast will soon refuse sends: it has room for 30GiB more."}

  - name: a full disk, at once
    interval: 1m
    input_series:
      - {series: 'onceq_disk_full{instance="hq"}', values: 0 1}
    alert_rule_test:
      - {alertname: OnceqDiskFull, eval_time: 0m}
      - alertname: OnceqDiskFull
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hq}
            exp_annotations: {summary: "hq refuses sends. Consume messages, or free some disk."}

  - name: a reload that failed, but not one that worked
    interval: 1m
    input_series:
      - {series: 'onceq_reloads_total{instance="hq",result="failed"}', values: 0 0 1x30}
      - {series: 'onceq_reloads_total{instance="shop",result="ok"}', values: 0+1x30}
    alert_rule_test:
      - alertname: OnceqReloadFailed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hq, result: failed}
            exp_annotations: {summary: "hq could not reload its settings, and may not start with them. Its log says why."}
      - {alertname: OnceqReloadFailed, eval_time: 30m}

  - name: a call in doubt, but not one that did not run
    interval: 1m
    input_series:
      - {series: 'onceq_calls_total{instance="hq",outcome="outcome_unknown"}', values: 0 0 1x30}
      - {series: 'onceq_calls_total{instance="shop",outcome="not_run"}', values: 0+1x30}
    alert_rule_test:
      - alertname: OnceqCallsInDoubt
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hq, outcome: outcome_unknown}
            exp_annotations: {summary: "A call from hq may or may not have run. Its caller was told why."}
      - {alertname: OnceqCallsInDoubt, eval_time: 30m}

  - name: a scrape without a token
    interval: 1m
    input_series:
      - {series: 'onceq_queues_hidden{instance="hq"}', values: 1x10}
      - {series: 'onceq_queues_hidden{instance="shop"}', values: 0x10}
    alert_rule_test:
      - alertname: OnceqQueuesHidden
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hq}
            exp_annotations: {summary: No alert can see the queues of hq. Give Prometheus a token that may read.}

  - name: a full MQTT session is ended, but publishes that nobody wants are no loss
    interval: 1m
    input_series:
      - {series: 'onceq_mqtt_dropped_total{instance="hq",reason="session_overflowed"}', values: 0 0 9x30}
      - {series: 'onceq_mqtt_dropped_total{instance="shop",reason="no_subscribers"}', values: 0+1x30}
    alert_rule_test:
      - alertname: OnceqMqttMessagesLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hq, reason: session_overflowed}
            exp_annotations: {summary: "hq has dropped messages for an MQTT client. Its log says which client, and why."}
      - {alertname: OnceqMqttMessagesLost, eval_time: 30m}

  - name: nothing fires for a healthy pair, nor when its active process is away for a moment and comes back as the standby
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="a",name="hub"}', values: 1x9 stale 1x20}
      - {series: 'onceq_failover_epoch{job="onceq",instance="a"}', values: 1x9 stale 1x20}
      - {series: 'onceq_node_info{job="onceq",instance="b",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="b"}', values: 1x30}
      - {series: 'up{job="onceq",instance="a"}', values: 1x9 0 1x20}
      - {series: 'up{job="onceq",instance="b"}', values: 1x30}
      - {series: 'onceq_standby{job="onceq",instance="a"}', values: 0x9 stale 1x20}
      - {series: 'onceq_standby{job="onceq",instance="b"}', values: 1x10 0x20}
      - {series: 'onceq_ready{job="onceq",instance="a"}', values: 1x9 stale 0x20}
      - {series: 'onceq_ready{job="onceq",instance="b"}', values: 0x10 1x20}
      - {series: 'onceq_failover_standbys{job="onceq",instance="a"}', values: 1x9 stale 1x20}
      - {series: 'onceq_failover_standbys{job="onceq",instance="b"}', values: 1x10 0 1x19}
      - {series: 'onceq_failover_lag_seconds{job="onceq",instance="a"}', values: 0x9 stale 40 0x19}
      - {series: 'onceq_failover_error{job="onceq",instance="a"}', values: 0x9 stale 1 0x19}
      - {series: 'onceq_queues_hidden{job="onceq",instance="b"}', values: 1x10 0x20}
      - {series: 'onceq_peer_up{job="onceq",instance="b",peer="shop"}', values: _x11 0 1x19}
      - {series: 'onceq_peer_missing{job="onceq",instance="a",peer="shop"}', values: 5x9 stale}
      - {series: 'onceq_peer_missing{job="onceq",instance="b",peer="shop"}', values: _x11 5x20}
      - {series: 'onceq_disk_room_bytes{job="onceq",instance="a"}', values: 53687091200x9 stale}
      - {series: 'onceq_disk_room_bytes{job="onceq",instance="b"}', values: _x11 10737418240x20}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 30m}
      - expr: count(onceq:failover_process)
        eval_time: 10m
        exp_samples: [{labels: '{}', value: 2}]

  - name: a process that stays down is not a node that is down, until the other has gone too
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="a",name="hub"}', values: 1 stale}
      - {series: 'onceq_failover_epoch{job="onceq",instance="a"}', values: 1 stale}
      - {series: 'onceq_node_info{job="onceq",instance="b",name="hub"}', values: 1x60 stale}
      - {series: 'onceq_failover_epoch{job="onceq",instance="b"}', values: 1x60 stale}
      - {series: 'up{job="onceq",instance="a"}', values: 1 0x70}
      - {series: 'up{job="onceq",instance="b"}', values: 1x60 0x10}
      - {series: 'onceq_standby{job="onceq",instance="a"}', values: 0 stale}
      - {series: 'onceq_standby{job="onceq",instance="b"}', values: 1 0x59 stale}
    alert_rule_test:
      - alertname: OnceqProcessDown
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, job: onceq, instance: a, name: hub}
            exp_annotations: {summary: "a, a process of hub, cannot be scraped. Start it; its disk may be empty."}
      - {alertname: OnceqNodeDown, eval_time: 1h}
      - {alertname: OnceqNoActiveProcess, eval_time: 1h}
      - alertname: OnceqNoActiveProcess
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical, job: onceq, name: hub}
            exp_annotations: {summary: "No process of hub is active, so it does no work. Look at its database, and at `onceq status` on each."}

  - name: a node that no longer fails over is an ordinary one again
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="hq",name="hq"}', values: 1x3 stale}
      - {series: 'onceq_failover_epoch{job="onceq",instance="hq"}', values: 1 stale}
      - {series: 'up{job="onceq",instance="hq"}', values: 1x3 0x10}
    alert_rule_test:
      - {alertname: OnceqNoActiveProcess, eval_time: 10m}
      - alertname: OnceqNodeDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: onceq, instance: hq}
            exp_annotations: {summary: "hq cannot be scraped. Start it; its peers keep its messages meanwhile."}

  - name: a database that is away leaves only standbys, whatever another node has
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="a",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="a"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="b",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="b"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="c",name="other"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="c"}', values: 1x30}
      - {series: 'onceq_standby{job="onceq",instance="a"}', values: 0 1x10}
      - {series: 'onceq_standby{job="onceq",instance="b"}', values: 1x10}
      - {series: 'onceq_standby{job="onceq",instance="c"}', values: 0x10}
      - {series: 'onceq_ready{job="onceq",instance="a"}', values: 1 0x10}
      - {series: 'onceq_failover_standbys{job="onceq",instance="a"}', values: 1 0x10}
      - {series: 'onceq_failover_error{job="onceq",instance="a"}', values: 0 1x10}
      - {series: 'onceq_failover_error{job="onceq",instance="c"}', values: 0x10}
    alert_rule_test:
      - {alertname: OnceqNoActiveProcess, eval_time: 1m}
      - alertname: OnceqNoActiveProcess
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: onceq, name: hub}
            exp_annotations: {summary: "No process of hub is active, so it does no work. Look at its database, and at `onceq status` on each."}
      - alertname: OnceqDatabaseUnusable
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: onceq, instance: a}
            exp_annotations: {summary: "a cannot use its database, so it cannot be active. `onceq status` says why."}
      - {alertname: OnceqNotReady, eval_time: 10m}
      - {alertname: OnceqNoStandby, eval_time: 10m}

  - name: an active process that cannot commit is not ready
    interval: 1m
    input_series:
      - {series: 'onceq_standby{job="onceq",instance="a"}', values: 0x5}
      - {series: 'onceq_ready{job="onceq",instance="a"}', values: 0x5}
    alert_rule_test:
      - alertname: OnceqNotReady
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: onceq, instance: a}
            exp_annotations: {summary: "a cannot commit. Its disk hangs or is full, and its log says which."}

  - name: no standby, but not for the time of an upgrade
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="a",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="a"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="c",name="other"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="c"}', values: 1x30}
      - {series: 'onceq_standby{job="onceq",instance="a"}', values: 0x10}
      - {series: 'onceq_standby{job="onceq",instance="c"}', values: 0x10}
      - {series: 'onceq_failover_standbys{job="onceq",instance="a"}', values: 1 0x10}
      - {series: 'onceq_failover_standbys{job="onceq",instance="c"}', values: 1 1 1 0 0 0 0 1x3}
    alert_rule_test:
      - {alertname: OnceqNoStandby, eval_time: 5m}
      - alertname: OnceqNoStandby
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: onceq, name: hub}
            exp_annotations: {summary: "hub has no standby, so nothing can take over. Start its other process."}

  - name: a lagging standby once, though both processes say so, but not one that is a moment behind
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="a",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="a"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="b",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="b"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="c",name="other"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="c"}', values: 1x30}
      - {series: 'onceq_failover_lag_seconds{job="onceq",instance="a"}', values: 89x10}
      - {series: 'onceq_failover_lag_seconds{job="onceq",instance="b"}', values: 90x10}
      - {series: 'onceq_failover_lag_seconds{job="onceq",instance="c"}', values: 2x10}
    alert_rule_test:
      - {alertname: OnceqStandbyLagging, eval_time: 4m}
      - alertname: OnceqStandbyLagging
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: onceq, name: hub}
            exp_annotations: {summary: "A standby of hub is 1m 30s behind, so a takeover would be slow. Look at its disk and network."}

  - name: a database that is unsafe or has gone back, once for its node
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="a",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="a"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="b",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="b"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="c",name="other"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="c"}', values: 1x30}
      - {series: 'onceq_failover_unsafe_settings{job="onceq",instance="a"}', values: 0 2}
      - {series: 'onceq_failover_unsafe_settings{job="onceq",instance="b"}', values: 0 2}
      - {series: 'onceq_failover_unsafe_settings{job="onceq",instance="c"}', values: 0 0}
      - {series: 'onceq_failover_restored{job="onceq",instance="a"}', values: 0 1}
      - {series: 'onceq_failover_restored{job="onceq",instance="b"}', values: 0 1}
      - {series: 'onceq_failover_restored{job="onceq",instance="c"}', values: 0 0}
    alert_rule_test:
      - {alertname: OnceqDatabaseUnsafe, eval_time: 0m}
      - {alertname: OnceqDatabaseRestored, eval_time: 0m}
      - alertname: OnceqDatabaseUnsafe
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: onceq, name: hub}
            exp_annotations: {summary: "The database of hub is set up so that it can lose commits. `onceq status` says which settings."}
      - alertname: OnceqDatabaseRestored
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: onceq, name: hub}
            exp_annotations: {summary: "The database of hub has gone back in time, and the node with it. Messages may be missing or come again."}

  - name: missing messages that only the next active process counts
    interval: 1m
    input_series:
      - {series: 'onceq_node_info{job="onceq",instance="a",name="hub"}', values: 1 1 stale}
      - {series: 'onceq_failover_epoch{job="onceq",instance="a"}', values: 1 1 stale}
      - {series: 'onceq_node_info{job="onceq",instance="b",name="hub"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="b"}', values: 1x30}
      - {series: 'onceq_node_info{job="onceq",instance="c",name="other"}', values: 1x30}
      - {series: 'onceq_failover_epoch{job="onceq",instance="c"}', values: 1x30}
      - {series: 'up{job="onceq",instance="a"}', values: 1 1 0x30}
      - {series: 'onceq_peer_missing{job="onceq",instance="a",peer="shop"}', values: 5 5 stale}
      - {series: 'onceq_peer_missing{job="onceq",instance="b",peer="shop"}', values: _x3 47x30}
      - {series: 'onceq_peer_missing{job="onceq",instance="c",peer="shop"}', values: 0x30}
    alert_rule_test:
      - alertname: OnceqMessagesMissing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: onceq, instance: b, name: hub, peer: shop}
            exp_annotations: {summary: "42 messages between b and shop are missing, since a store was wiped or restored."}
