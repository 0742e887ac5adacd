# A whole cluster on one Linux machine. docs/deployment.md has the details.
#
#   docker compose up -d
#   sudo mount -t nfs -o nosuid,nodev 172.30.49.10:/ /mnt
#
# Every server has a fixed address on one bridge, which this machine reaches directly. No port is
# published: a client sent to a data server's own address would not find a published one.

x-weft: &weft
  image: ${IMAGE:-weft}
  read_only: true
  cap_drop: [ALL]

x-server: &server
  <<: *weft
  restart: unless-stopped
  depends_on:
    secret: {condition: service_completed_successfully}
  environment:
    WEFT_SECRET_FILE: /secret/secret
    WEFT_PEERS: &peers 172.30.49.11,172.30.49.12,172.30.49.13
    WEFT_MDS: *peers
    WEFT_SERVICE_ADDRESS: 172.30.49.10/24
    WEFT_ALLOW: ${ALLOW:-172.30.49.0/24}

x-mds: &mds
  <<: *server
  cap_add: [NET_ADMIN, NET_RAW, NET_BIND_SERVICE]

services:
  # Runs once, to make the cluster's secret.
  secret:
    <<: *weft
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: secret /secret/secret
    volumes: [secret:/secret]
    network_mode: none
    healthcheck: {disable: true}

  mds1:
    <<: *mds
    command: mds --advertise 172.30.49.11
    volumes: ["mds1:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.11}}
  mds2:
    <<: *mds
    command: mds --advertise 172.30.49.12
    volumes: ["mds2:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.12}}
  mds3:
    <<: *mds
    command: mds --advertise 172.30.49.13
    volumes: ["mds3:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.13}}

  ds1:
    <<: *server
    command: ds --advertise 172.30.49.21
    volumes: ["ds1:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.21}}
  ds2:
    <<: *server
    command: ds --advertise 172.30.49.22
    volumes: ["ds2:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.22}}
  ds3:
    <<: *server
    command: ds --advertise 172.30.49.23
    volumes: ["ds3:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.23}}

  # COMPOSE_PROFILES=ds5 in the file .env grows the cluster to five data servers.
  ds4:
    <<: *server
    profiles: [ds4, ds5, ds6]
    command: ds --advertise 172.30.49.24
    volumes: ["ds4:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.24}}
  ds5:
    <<: *server
    profiles: [ds5, ds6]
    command: ds --advertise 172.30.49.25
    volumes: ["ds5:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.25}}
  ds6:
    <<: *server
    profiles: [ds6]
    command: ds --advertise 172.30.49.26
    volumes: ["ds6:/data", "secret:/secret:ro"]
    networks: {weft: {ipv4_address: 172.30.49.26}}

networks:
  weft:
    ipam:
      config:
        # Other containers get addresses from the upper half.
        - subnet: 172.30.49.0/24
          gateway: 172.30.49.1
          ip_range: 172.30.49.128/25

volumes:
  secret:
  mds1:
  mds2:
  mds3:
  ds1:
  ds2:
  ds3:
  ds4:
  ds5:
  ds6:
