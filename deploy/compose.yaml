# A hub and two edges, linked.
#
#   docker compose -f deploy/compose.yaml up -d
#   docker compose -f deploy/compose.yaml --profile monitoring up -d   # with Prometheus and Grafana
#
# Each node makes its key on its own volume. The APIs have no tokens, so their ports are published
# on this machine's loopback alone. Read docs/access.md before you open them further.

x-container: &container
  image: ${ONCEQ_IMAGE:-onceq}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  restart: unless-stopped
  stop_grace_period: 30s

x-settings: &settings
  ONCEQ_HTTP__LISTEN: 0.0.0.0:7420
  ONCEQ_HTTP__ALLOW_REMOTE_WITHOUT_TOKEN: "true"

services:
  hub:
    <<: *node
    build: ..
    environment:
      <<: *settings
      ONCEQ_NODE__NAME: hub
    # For edges on other machines, add "7421:7421/udp".
    ports: ["127.0.0.1:${HUB_PORT:-7420}:7420"]
    volumes: ["hub:/var/lib/onceq"]

  edge-1:
    <<: *node
    depends_on: [hub]
    environment:
      <<: *settings
      ONCEQ_NODE__NAME: edge-1
    ports: ["127.0.0.1:${EDGE_1_PORT:-7430}:7420"]
    volumes: ["edge-1:/var/lib/onceq"]

  edge-2:
    <<: *node
    depends_on: [hub]
    environment:
      <<: *settings
      ONCEQ_NODE__NAME: edge-2
    ports: ["127.0.0.1:${EDGE_2_PORT:-7440}:7420"]
    volumes: ["edge-2:/var/lib/onceq"]

  # Gives the nodes each other's public keys, and ends. Running it again changes nothing, unless a key is new.
  link:
    <<: *container
    depends_on: [hub, edge-1, edge-2]
    restart: on-failure
    healthcheck: {disable: true}
    entrypoint: [sh, -ec]
    command:
      - |
        key_of() { onceq status --url "$$1:7420" | while read -r field value; do [ "$$field" != key ] || echo "$$value"; done; }
        for node in hub edge-1 edge-2; do onceq health --url "$$node:7420" --wait 1m; done
        for edge in edge-1 edge-2; do
          onceq peer add "$$edge" --url hub:7420 --key "$$(key_of "$$edge")"
          onceq peer add hub --url "$$edge:7420" --key "$$(key_of hub)" --address hub
        done

  prometheus:
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    profiles: [monitoring]
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/onceq.json
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/onceq.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/onceq.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/onceq.json:ro

volumes:
  hub:
  edge-1:
  edge-2:
  prometheus:
