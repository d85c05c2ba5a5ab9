# A hub of two processes, their PostgreSQL, and an edge that knows both. docs/failover-deploy.md has the steps.
#
#   docker build -t onceq .
#   deploy/failover/make-secrets
#   docker compose -f deploy/failover/compose.yaml up -d
#
# On one machine, this outlives a container or a volume of the hub, but not the machine or the database's volume.

x-node: &node
  image: ${ONCEQ_IMAGE:-onceq}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 30s

x-settings: &settings
  ONCEQ_HTTP__LISTEN: 0.0.0.0:7420
  ONCEQ_TOKENS__ADMIN__ALLOW: admin
  ONCEQ_TOKENS__PROMETHEUS__ALLOW: read
  ONCEQ_TOKENS__PROMETHEUS__SECRET: ${PROMETHEUS_TOKEN:?run make-secrets first}

# The two processes differ only in their names, ports and volumes.
x-hub: &hub
  <<: *node
  depends_on: [postgres]
  networks: [default, database]
  secrets: [hub.key, postgres.url]
  environment:
    <<: *settings
    ONCEQ_NODE__NAME: hub
    ONCEQ_NODE__KEY_FILE: /run/secrets/hub.key
    ONCEQ_FAILOVER__POSTGRES_FILE: /run/secrets/postgres.url
    ONCEQ_PEERS__EDGE__KEY: ${EDGE_PUBLIC_KEY:?run make-secrets first}
    ONCEQ_TOKENS__ADMIN__SECRET: ${HUB_TOKEN:?run make-secrets first}
    # For commands that are run with `docker compose exec`.
    ONCEQ_TOKEN: ${HUB_TOKEN}

services:
  hub-a:
    <<: *hub
    hostname: hub-a
    # For edges on other machines, add "7421:7421/udp" here and "7422:7421/udp" below, and give them both ports.
    ports: ["127.0.0.1:${HUB_A_PORT:-7420}:7420"]
    volumes: ["hub-a:/var/lib/onceq"]

  hub-b:
    <<: *hub
    hostname: hub-b
    ports: ["127.0.0.1:${HUB_B_PORT:-7425}:7420"]
    volumes: ["hub-b:/var/lib/onceq"]

  edge:
    <<: *node
    secrets: [edge.key]
    environment:
      <<: *settings
      ONCEQ_NODE__NAME: edge
      ONCEQ_NODE__KEY_FILE: /run/secrets/edge.key
      ONCEQ_PEERS__HUB__KEY: ${HUB_PUBLIC_KEY:?run make-secrets first}
      ONCEQ_PEERS__HUB__ADDRESS: hub-a, hub-b
      ONCEQ_TOKENS__ADMIN__SECRET: ${EDGE_TOKEN:?run make-secrets first}
      ONCEQ_TOKEN: ${EDGE_TOKEN}
    ports: ["127.0.0.1:${EDGE_PORT:-7430}:7420"]
    volumes: ["edge:/var/lib/onceq"]

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17}
    restart: unless-stopped
    stop_grace_period: 1m
    networks: [database]
    secrets: [postgres.password]
    environment:
      POSTGRES_USER: onceq
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres.password
    healthcheck:
      test: [CMD, pg_isready, --quiet, --host, 127.0.0.1, --username, onceq]
      interval: 5s
      start_period: 1m
    volumes: ["postgres:/var/lib/postgresql/data"]

networks:
  # Only the hub reaches the database.
  database: {internal: true}

secrets:
  hub.key: {file: secrets/hub.key}
  edge.key: {file: secrets/edge.key}
  postgres.password: {file: secrets/postgres.password}
  postgres.url: {file: secrets/postgres.url}

volumes:
  hub-a:
  hub-b:
  edge:
  postgres:
