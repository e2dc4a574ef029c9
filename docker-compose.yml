# One log with two gossip peers:       docker compose up --build
# And two servers on one PostgreSQL:   docker compose --profile postgres up --build
# And a gateway in front of a model:   docker compose --profile gateway up --build
#
# Each private key stays in its owner's data volume. Each public key has a volume of its own, which
# only its publisher can write. See docs/install.md.

x-tallylog: &tallylog
  build: .
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Longer than the 8 s that a server gives requests in progress.
  stop_grace_period: 15s

x-health: &health
  test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://127.0.0.1:6962/healthz"]
  interval: 5s
  timeout: 3s
  retries: 3
  start_period: 5m

x-peer: &peer
  <<: *tallylog
  healthcheck:
    <<: *health
    test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://127.0.0.1:6963/healthz"]
  depends_on:
    trust: { condition: service_completed_successfully }

x-postgres-server: &postgres-server
  <<: *tallylog
  profiles: [postgres]
  command: [serve, --listen, "0.0.0.0:6962"]
  environment:
    TALLYLOG_STORE: postgres://tallylog:${TALLYLOG_DB_PASSWORD:-tallylog}@db:5432/tallylog?sslmode=disable
  volumes: ["postgres-log-keys:/data"]
  networks: [default, database]
  healthcheck: *health
  depends_on:
    db: { condition: service_healthy }

services:
  log:
    <<: *tallylog
    command:
      - serve
      - --listen=0.0.0.0:6962
      - --witness=http://witness-a:6963=/keys/witness-a/witness.vkey
      - --witness=http://witness-b:6963=/keys/witness-b/witness.vkey
    volumes:
      - log-data:/data
      - witness-a-key:/keys/witness-a:ro
      - witness-b-key:/keys/witness-b:ro
    ports: ["127.0.0.1:6962:6962"]
    healthcheck: *health

  # Pins the log's public keys for the peers. Later runs only follow key changes that the log signed.
  trust:
    <<: *tallylog
    restart: "no"
    command: [trust, fetch, "--url=http://log:6962", --out=/keys/log/trust.json]
    volumes: ["log-key:/keys/log"]
    depends_on:
      log: { condition: service_healthy }

  witness-a:
    <<: *peer
    command:
      - witness
      - --data=/data
      - --listen=0.0.0.0:6963
      - --follow=http://log:6962=/keys/log/trust.json
      - --peer=http://witness-b:6963
      - --key-out=/keys/witness-a/witness.vkey
    volumes:
      - witness-a-data:/data
      - witness-a-key:/keys/witness-a
      - log-key:/keys/log:ro
    ports: ["127.0.0.1:6963:6963"]

  witness-b:
    <<: *peer
    command:
      - witness
      - --data=/data
      - --listen=0.0.0.0:6963
      - --follow=http://log:6962=/keys/log/trust.json
      - --peer=http://witness-a:6963
      - --key-out=/keys/witness-b/witness.vkey
    volumes:
      - witness-b-data:/data
      - witness-b-key:/keys/witness-b
      - log-key:/keys/log:ro
    ports: ["127.0.0.1:6964:6963"]

  # Its key is made and listed once, before its first start. See docs/gateway.md.
  gateway:
    <<: *tallylog
    profiles: [gateway]
    command:
      - gateway
      - --listen=0.0.0.0:6960
      - --url=http://log:6962
      - --trust=/keys/log/trust.json
      - --key=/data/issuer.pem
      - --outbox=/data/outbox
    environment:
      TALLYLOG_UPSTREAM: ${TALLYLOG_UPSTREAM:-https://api.openai.com}
      TALLYLOG_ISSUER: ${TALLYLOG_ISSUER:-urn:example:my-service}
    volumes:
      - gateway-data:/data
      - log-key:/keys/log:ro
    ports: ["127.0.0.1:6960:6960"]
    # 8 s for requests in progress, and 10 s for the last events.
    stop_grace_period: 20s
    healthcheck:
      <<: *health
      test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://127.0.0.1:6960/.tallylog/healthz"]
    depends_on:
      trust: { condition: service_completed_successfully }

  db:
    image: postgres:17
    profiles: [postgres]
    restart: unless-stopped
    environment:
      POSTGRES_USER: tallylog
      POSTGRES_DB: tallylog
      POSTGRES_PASSWORD: ${TALLYLOG_DB_PASSWORD:-tallylog}
    volumes: ["postgres-data:/var/lib/postgresql/data"]
    networks: [database]
    healthcheck:
      <<: *health
      # Over TCP, since the image first runs a server for its set-up that has only a socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --port=5432, --username=tallylog]

  postgres-log-1:
    <<: *postgres-server
    ports: ["127.0.0.1:6971:6962"]

  postgres-log-2:
    <<: *postgres-server
    ports: ["127.0.0.1:6972:6962"]

networks:
  database: { internal: true }

volumes:
  log-data:
  log-key:
  witness-a-data:
  witness-a-key:
  witness-b-data:
  witness-b-key:
  gateway-data:
  postgres-data:
  postgres-log-keys:
