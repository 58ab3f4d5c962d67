# autoban beside a PBX, in its network namespace: it hears the manager interface on 127.0.0.1, and its bans
# guard that container alone. Put your own PBX service in place of this one.
#
#   make image
#   PBX_IMAGE=... AMI_SECRET=... docker compose -f container/compose.sidecar.yaml up -d
#
# Set ASTERISK_CONFIG to the absolute path of your Asterisk configuration. Without it, both containers share a
# volume that Docker fills from the image once.
services:
  pbx:
    image: ${PBX_IMAGE:?name an image that runs Asterisk}
    ports:
      - 5060:5060/udp
      - 5060:5060/tcp
    volumes:
      - ${ASTERISK_CONFIG:-asterisk}:/etc/asterisk
    restart: unless-stopped

  autoban:
    image: autoban:latest
    network_mode: service:pbx
    depends_on: [pbx]
    cap_drop: [ALL]
    # DAC_READ_SEARCH lets it read Asterisk's files, which are private to Asterisk's user.
    cap_add: [NET_ADMIN, NET_RAW, DAC_READ_SEARCH]
    security_opt: ["no-new-privileges:true"]
    read_only: true
    environment:
      AUTOBAN_ASMANAGER_SERVER: 127.0.0.1
      AUTOBAN_ASMANAGER_USERNAME: autoban
      AUTOBAN_ASMANAGER_SECRET: ${AMI_SECRET:?give the secret of user autoban in manager.conf}
      AUTOBAN_PEERS: /pbx
      AUTOBAN_TRUSTTIME: 1d
      AUTOBAN_STRANGERS: strict
    volumes:
      - ${ASTERISK_CONFIG:-asterisk}:/pbx:ro # The trunks and providers in it are never jailed.
      - state:/etc/nftables.d
    restart: unless-stopped

volumes:
  asterisk:
  state:
