# A machine on a network that it shares with edge-1 alone.
services:
  edge-1:
    networks: [default, floor]
  line-1:
    image: ${ONCEQ_IMAGE}
    pull_policy: never
    read_only: true
    networks: [floor]
    environment:
      ONCEQ_NODE__NAME: line-1
      ONCEQ_HTTP__LISTEN: 0.0.0.0:7420
      ONCEQ_HTTP__ALLOW_REMOTE_WITHOUT_TOKEN: "true"
    ports: ["127.0.0.1:${LINE_1_PORT}:7420"]
    volumes: ["line-1:/var/lib/onceq"]
networks:
  floor:
volumes:
  line-1:
