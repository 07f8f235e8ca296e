# A line of 4 links, each a private network. Written by `python3 -m tools.compose_line`.
# docs/containers.md lists the variables that it reads.
services:
  sender:
    image: "occnet:local"
    pull_policy: "never"
    entrypoint: ["line-node", "sender"]
    user: "${LINE_USER:-10001:10001}"
    cap_drop: ["ALL"]
    networks: ["link1"]
    environment:
      OCCNET_JSON: "${LINE_JSON:-}"
      OCCNET_TIMEOUT: "${LINE_TIMEOUT:-30s}"
      OCCNET_TO: "relay1:9000"
      OCCNET_NETEM: "${LINK1-loss 20%}"
      OCCNET_RATE: "${LINE_RATE-50mbit}"
      LINE_FILE: "${LINE_FILE:-}"
      LINE_SIZE: "${LINE_SIZE:-}"
      LINE_SEND: "${LINE_SEND:-}"
    volumes:
      - "line:/line"
      - "keys:/keys:ro"
      - {"type": "bind", "source": "${LINE_FILE:-/dev/null}", "target": "/source", "read_only": true}
    depends_on:
      relay1:
        condition: "service_healthy"
      relay2:
        condition: "service_healthy"
      relay3:
        condition: "service_healthy"
      receiver:
        condition: "service_healthy"
  relay1:
    image: "occnet:local"
    pull_policy: "never"
    entrypoint: ["line-node", "relay"]
    user: "${LINE_USER:-10001:10001}"
    cap_drop: ["ALL"]
    networks: ["link1", "link2"]
    environment:
      OCCNET_JSON: "${LINE_JSON:-}"
      OCCNET_TIMEOUT: "${LINE_TIMEOUT:-30s}"
      OCCNET_LISTEN: "0.0.0.0:9000"
      OCCNET_NETEM_BACK: "${LINK1_BACK-loss 20%}"
      OCCNET_TO: "relay2:9000"
      OCCNET_NETEM: "${LINK2-loss 20%}"
    volumes:
      - "line:/line"
      - "relay-key:/relay-key:ro"
    healthcheck:
      test: ["CMD", "grep", "-q", ":2328 ", "/proc/net/udp"]
      interval: "1s"
      retries: 60
    depends_on:
      receiver:
        condition: "service_healthy"
  relay2:
    image: "occnet:local"
    pull_policy: "never"
    entrypoint: ["line-node", "relay"]
    user: "${LINE_USER:-10001:10001}"
    cap_drop: ["ALL"]
    networks: ["link2", "link3"]
    environment:
      OCCNET_JSON: "${LINE_JSON:-}"
      OCCNET_TIMEOUT: "${LINE_TIMEOUT:-30s}"
      OCCNET_LISTEN: "0.0.0.0:9000"
      OCCNET_NETEM_BACK: "${LINK2_BACK-loss 20%}"
      OCCNET_TO: "relay3:9000"
      OCCNET_NETEM: "${LINK3-loss 20%}"
    volumes:
      - "line:/line"
      - "relay-key:/relay-key:ro"
    healthcheck:
      test: ["CMD", "grep", "-q", ":2328 ", "/proc/net/udp"]
      interval: "1s"
      retries: 60
    depends_on:
      receiver:
        condition: "service_healthy"
  relay3:
    image: "occnet:local"
    pull_policy: "never"
    entrypoint: ["line-node", "relay"]
    user: "${LINE_USER:-10001:10001}"
    cap_drop: ["ALL"]
    networks: ["link3", "link4"]
    environment:
      OCCNET_JSON: "${LINE_JSON:-}"
      OCCNET_TIMEOUT: "${LINE_TIMEOUT:-30s}"
      OCCNET_LISTEN: "0.0.0.0:9000"
      OCCNET_NETEM_BACK: "${LINK3_BACK-loss 20%}"
      OCCNET_TO: "receiver:9000"
      OCCNET_NETEM: "${LINK4-loss 20%}"
    volumes:
      - "line:/line"
      - "relay-key:/relay-key:ro"
    healthcheck:
      test: ["CMD", "grep", "-q", ":2328 ", "/proc/net/udp"]
      interval: "1s"
      retries: 60
    depends_on:
      receiver:
        condition: "service_healthy"
  receiver:
    image: "occnet:local"
    pull_policy: "never"
    build:
      context: "."
      args:
        BASE: "${LINE_BASE:-python:3.12-slim}"
    entrypoint: ["line-node", "receiver"]
    user: "${LINE_USER:-10001:10001}"
    cap_drop: ["ALL"]
    networks: ["link4"]
    environment:
      OCCNET_JSON: "${LINE_JSON:-}"
      OCCNET_TIMEOUT: "${LINE_TIMEOUT:-30s}"
      OCCNET_LISTEN: "0.0.0.0:9000"
      OCCNET_NETEM_BACK: "${LINK4_BACK-loss 20%}"
    volumes:
      - "line:/line"
      - "keys:/keys"
      - "relay-key:/relay-key"
      - "${LINE_OUT:-received}:/out"
    healthcheck:
      test: ["CMD", "grep", "-q", ":2328 ", "/proc/net/udp"]
      interval: "1s"
      retries: 60
networks:
  link1:
    internal: true
  link2:
    internal: true
  link3:
    internal: true
  link4:
    internal: true
volumes:
  line: {}
  keys: {}
  relay-key: {}
  received: {}
