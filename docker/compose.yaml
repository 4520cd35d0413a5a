# The service on an emulated reader: docker compose -f docker/compose.yaml up --build
name: chargecard

x-common: &common
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  # A pseudo-terminal does not cross containers, and the emulator listens on loopback only, so the
  # other two share this container's network. Either can then restart without cutting the other off.
  network:
    <<: *common
    entrypoint: [sleep, infinity]
    healthcheck:
      disable: true
    ports: ["127.0.0.1:8600:8600"]

  reader:
    <<: *common
    command:
      - sim
      - --tcp=8701
      - --control=8700
      - --sams=2
      - --state=/var/lib/chargecard/cards.json
    environment:
      CHARGECARD_SIM_CONTROL: "8700"
    healthcheck:
      disable: true
    network_mode: service:network
    volumes: ["cards:/var/lib/chargecard"]

  service:
    <<: *common
    depends_on: [reader]
    network_mode: service:network
    stop_grace_period: 30s
    volumes:
      - ledger:/var/lib/chargecard
      - ./chargecard.toml:/etc/chargecard/chargecard.toml:ro
      - ../chargecard/starter/templates/tariff.toml:/etc/chargecard/tariff.toml:ro

# The ledger describes these cards: keep both volumes, or remove both.
volumes:
  cards:
  ledger:
