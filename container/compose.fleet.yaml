# Three nodes and their Redis on one machine. Each node guards its own network namespace, never the host's.
#
#   make image
#   export REDIS_PASSWORD=$(openssl rand -hex 16)
#   docker compose -f container/compose.fleet.yaml up -d
#   docker compose -f container/compose.fleet.yaml exec edge1 autoban show --fleet
#
# To put a service behind a node, give it "network_mode: service:edge1", publish its ports on that node,
# and name its log or its AMI in the node's environment.

x-node: &node
  image: ${AUTOBAN_IMAGE:-autoban:latest}
  restart: unless-stopped
  cap_drop: [ALL]
  cap_add: [NET_ADMIN]
  security_opt: ["no-new-privileges:true"]
  read_only: true
  networks: [default, fleet]
  depends_on: [redis]

x-settings: &settings
  AUTOBAN_REDIS_URL: redis://redis
  AUTOBAN_REDIS_PASSWORD: ${REDIS_PASSWORD:?choose a password for Redis}
  AUTOBAN_REDIS_ENFORCE: "yes"
  AUTOBAN_REDIS_FLEETCOUNT: "15"
  AUTOBAN_TRUSTTIME: 1d
  AUTOBAN_STRANGERS: strict
  AUTOBAN_ASMANAGER_ENABLED: "no"

services:
  # It has no disk: the nodes fill it again from their kernels, and only past orders are lost.
  redis:
    image: ${REDIS_IMAGE:-redis:7-alpine}
    restart: unless-stopped
    command: [redis-server, --save, "", --maxmemory, 256mb, --requirepass, "${REDIS_PASSWORD}"]
    networks: [fleet]

  edge1:
    <<: *node
    environment: {<<: *settings, AUTOBAN_REDIS_NODE: edge1}
    volumes: ["edge1:/etc/nftables.d"]

  edge2:
    <<: *node
    environment: {<<: *settings, AUTOBAN_REDIS_NODE: edge2}
    volumes: ["edge2:/etc/nftables.d"]

  edge3:
    <<: *node
    environment: {<<: *settings, AUTOBAN_REDIS_NODE: edge3}
    volumes: ["edge3:/etc/nftables.d"]

networks:
  fleet:
    internal: true

volumes:
  edge1:
  edge2:
  edge3:
