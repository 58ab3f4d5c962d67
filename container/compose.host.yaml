# autoban on the host's network: its bans guard the host, and the published ports of every container on it.
# Name your sources in autoban.conf, beside this file.
#
#   make image
#   docker compose -f container/compose.host.yaml up -d
services:
  autoban:
    image: autoban:latest
    network_mode: host
    cap_drop: [ALL]
    # DAC_READ_SEARCH lets it read logs, and a configuration, that belong to other users than root.
    cap_add: [NET_ADMIN, NET_RAW, DAC_READ_SEARCH]
    security_opt: ["no-new-privileges:true"]
    read_only: true
    volumes:
      - ./autoban.conf:/etc/autoban/autoban.conf:ro
      - /var/log:/var/log:ro # The directory, since rotation replaces files.
      - /etc/localtime:/etc/localtime:ro # Many logs name no time zone.
      # - /etc/asterisk:/etc/asterisk:ro # With Asterisk on the host, this spares its trunks and providers.
      - state:/etc/nftables.d
    restart: unless-stopped

volumes:
  state:
