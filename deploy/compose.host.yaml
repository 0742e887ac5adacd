# One machine of a cluster of several, on the machine's own network. Its settings go in the file
# .env, as docs/deployment.md shows.

x-server: &server
  image: ${IMAGE:-weft}
  build: {context: .., dockerfile: deploy/Dockerfile}
  network_mode: host
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]

x-environment: &environment
  WEFT_SECRET: ${SECRET:?give every machine the same SECRET}
  WEFT_LISTEN: ${ADDRESS:?set ADDRESS to the address of this machine}
  WEFT_MDS: ${MDS:?set MDS to the addresses of the metadata servers}

services:
  mds:
    <<: *server
    command: mds
    cap_add: [NET_ADMIN, NET_RAW, NET_BIND_SERVICE]
    volumes: [mds:/data]
    environment:
      <<: *environment
      WEFT_HTTP_PORT: 9049
      WEFT_PEERS: ${MDS}
      WEFT_ALLOW: ${ALLOW:-}
      WEFT_SERVICE_ADDRESS: ${SERVICE_ADDRESS:-}
  ds:
    <<: *server
    command: ds
    volumes: [ds:/data]
    environment:
      <<: *environment
      WEFT_HTTP_PORT: 9050
      WEFT_ZONE: ${ZONE:-}

volumes:
  mds:
  ds:
