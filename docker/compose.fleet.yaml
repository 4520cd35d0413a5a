# A central ledger for the pile of compose.yaml:
#   docker compose -f docker/compose.yaml -f docker/compose.fleet.yaml up --build

x-tool: &tool
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args: {EXTRAS: "[postgres]"}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  healthcheck:
    disable: true

services:
  # Passwords are made on the first start, and stay in volumes.
  password:
    <<: *tool
    entrypoint:
      - sh
      - -ec
      - |
        umask 077
        test -s password || python -c "import secrets; print(secrets.token_urlsafe(32))" > password
    volumes: ["operator:/var/lib/chargecard"]

  # No port is published: only these containers reach it.
  central:
    image: postgres:15-bookworm
    restart: unless-stopped
    depends_on:
      password: {condition: service_completed_successfully}
    environment:
      POSTGRES_DB: fleet
      POSTGRES_USER: operator
      POSTGRES_PASSWORD_FILE: /run/operator/password
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=operator, --dbname=fleet]
      interval: 5s
      retries: 24
    volumes:
      - central:/var/lib/postgresql/data
      - operator:/run/operator:ro

  # Builds the central ledger and the pile's role. Also for the operator's commands:
  #   docker compose ... run --rm operator chargecard ledger central status --config /etc/chargecard/central.toml
  operator:
    <<: *tool
    depends_on:
      central: {condition: service_healthy}
    entrypoint: []
    command:
      - sh
      - -ec
      - |
        chargecard ledger central create --config /etc/chargecard/central.toml
        chargecard ledger central add-pile P0001 --password-file fleet.password \
          --config /etc/chargecard/central.toml
    volumes:
      - ledger:/var/lib/chargecard
      - operator:/run/operator:ro
      - ./fleet/central.toml:/etc/chargecard/central.toml:ro
      - ../chargecard/starter/templates/tariff.toml:/etc/chargecard/tariff.toml:ro

  service:
    build:
      args: {EXTRAS: "[postgres]"}
    depends_on:
      operator: {condition: service_completed_successfully}
    volumes:
      - ./fleet/pile.toml:/etc/chargecard/chargecard.toml:ro

volumes:
  central:
  operator:
