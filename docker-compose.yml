# A region of three F-APs, with monitoring. docs/containers.md lists the variables.
# Written for both `docker compose` and `docker-compose` 1.29.

# Only `setup` builds the image: parallel builds of one tag can fail.
x-fogcache: &fogcache
  image: ${IMAGE:-fogcache:local}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 6
  start_period: 60s

x-service: &service
  <<: *fogcache
  restart: unless-stopped
  stop_grace_period: 30s
  volumes: ["secrets:/secrets:ro"]
  healthcheck:
    <<: *health
    test: [CMD, python3, -IS, /opt/fogcache/healthcheck.py, "9100", /readyz]

x-needs: &needs
  setup: {condition: service_completed_successfully}
  region-store: {condition: service_healthy}

# A setting with no value is passed on from the shell or from .env, if it is set there.
x-settings: &settings
  FOGCACHE_ORIGIN: ${FOGCACHE_ORIGIN:-http://origin:8000}
  FOGCACHE_REGION_STORE: redis://region-store:6379
  FOGCACHE_PREDICTOR: http://predictor:9100
  FOGCACHE_TOKEN_FILE: /secrets/token
  FOGCACHE_USER_KEY_FILE: /secrets/user-key
  FOGCACHE_ACCESS_LOG:
  FOGCACHE_CAPACITY:
  FOGCACHE_CONNECT_TIMEOUT:
  FOGCACHE_COVERAGE:
  FOGCACHE_CYCLE:
  FOGCACHE_DEFAULT_TTL:
  FOGCACHE_DRAIN_TIMEOUT:
  FOGCACHE_FILL_RATE:
  FOGCACHE_FORGETTING:
  FOGCACHE_HOT:
  FOGCACHE_LEARNED_HITS:
  FOGCACHE_LOG_FORMAT:
  FOGCACHE_LOG_LEVEL:
  FOGCACHE_LOSS_THRESHOLD:
  FOGCACHE_MAX_CONNECTIONS:
  FOGCACHE_MAX_CONTENTS:
  FOGCACHE_MAX_HEURISTIC_TTL:
  FOGCACHE_MAX_OBJECT:
  FOGCACHE_MAX_OBJECTS:
  FOGCACHE_MAX_STORED_USERS:
  FOGCACHE_MAX_USERS:
  FOGCACHE_MIN_SAMPLES:
  FOGCACHE_NEIGHBOURS:
  FOGCACHE_NOISE:
  FOGCACHE_OBJECTIVE:
  FOGCACHE_ORIGINS:
  FOGCACHE_ORIGIN_TIMEOUT:
  FOGCACHE_PATH_LOSS:
  FOGCACHE_POLICY:
  FOGCACHE_PREFETCH:
  FOGCACHE_PREFETCH_BUDGET:
  FOGCACHE_PRESENCE:
  FOGCACHE_SCHEME:
  FOGCACHE_SINR_THRESHOLD:
  FOGCACHE_SLOT:
  FOGCACHE_SOURCE:
  FOGCACHE_STAGING:
  FOGCACHE_STALE_IF_ERROR:
  FOGCACHE_STATION_DENSITY:
  FOGCACHE_STRIPE_FROM:
  FOGCACHE_TRUSTED_PROXIES:
  FOGCACHE_USER_HEADER:
  FOGCACHE_USER_RETENTION:

x-redis: &redis
  image: ${REDIS_IMAGE:-redis:8.10.1}
  restart: unless-stopped
  # Pieces can be fetched again, so their log is never forced to disk.
  command: [redis-server, --protected-mode, "no", --save, "", --appendonly, "yes", --appendfsync, "no"]
  networks: [stores]
  healthcheck:
    <<: *health
    test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]

services:
  setup:
    <<: *fogcache
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.11.13-slim-bookworm}
    command: [python3, -m, fogcache._secrets, /secrets/token, /secrets/user-key]
    volumes: ["secrets:/secrets"]
    network_mode: none

  origin:
    <<: *fogcache
    restart: unless-stopped
    command: [fogload, origin, --host, 0.0.0.0, --port, "8000", --latency, 20ms]
    depends_on:
      setup: {condition: service_completed_successfully}
    healthcheck:
      <<: *health
      test: [CMD, python3, -IS, /opt/fogcache/healthcheck.py, "8000", /healthz]

  region-store:
    <<: *redis
    command: [redis-server, --protected-mode, "no", --save, "", --appendonly, "yes"]
    volumes: ["region-store:/data"]

  predictor:
    <<: *service
    command: [fogcache, serve, predictor]
    environment: *settings
    networks: [default, stores]
    depends_on: *needs

  learner:
    <<: *service
    command: [fogcache, serve, learner]
    environment: *settings
    networks: [default, stores]
    depends_on: *needs

  fap-1:
    <<: *service
    environment:
      <<: *settings
      FOGCACHE_NAME: fap-1
      FOGCACHE_URL: http://fap-1:8100
      FOGCACHE_CONTROL_URL: http://fap-1:9100
      FOGCACHE_STORE: redis://fap-1-store:6379
    ports: ["127.0.0.1:${FAP_1_PORT:-8100}:8100", "127.0.0.1:${CONTROL_PORT:-9100}:9100"]
    networks: [default, stores]
    depends_on:
      <<: *needs
      fap-1-store: {condition: service_healthy}

  fap-1-store:
    <<: *redis
    volumes: ["fap-1-store:/data"]

  fap-2:
    <<: *service
    environment:
      <<: *settings
      FOGCACHE_NAME: fap-2
      FOGCACHE_URL: http://fap-2:8100
      FOGCACHE_CONTROL_URL: http://fap-2:9100
      FOGCACHE_STORE: redis://fap-2-store:6379
    ports: ["127.0.0.1:${FAP_2_PORT:-8101}:8100"]
    networks: [default, stores]
    depends_on:
      <<: *needs
      fap-2-store: {condition: service_healthy}

  fap-2-store:
    <<: *redis
    volumes: ["fap-2-store:/data"]

  fap-3:
    <<: *service
    environment:
      <<: *settings
      FOGCACHE_NAME: fap-3
      FOGCACHE_URL: http://fap-3:8100
      FOGCACHE_CONTROL_URL: http://fap-3:9100
      FOGCACHE_STORE: redis://fap-3-store:6379
    ports: ["127.0.0.1:${FAP_3_PORT:-8102}:8100"]
    networks: [default, stores]
    depends_on:
      <<: *needs
      fap-3-store: {condition: service_healthy}

  fap-3-store:
    <<: *redis
    volumes: ["fap-3-store:/data"]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.13.2}
    restart: unless-stopped
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus]
    volumes:
      - ./deploy/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:13.2.0}
    restart: unless-stopped
    # Visitors may look but not edit. There is no account, and so no password to leak.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fogcache.json
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/fogcache.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/fogcache.yml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/fogcache.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

  load:
    <<: *fogcache
    profiles: [load]
    command:
      - sh
      - -c
      - >-
        fogload generate --requests ${LOAD_REQUESTS:-30000} --contents 20000 --out /tmp/synthetic.csv &&
        exec fogload replay /tmp/synthetic.csv --region http://fap-1:9100 --rate ${LOAD_RATE:-100}
        --metrics 0.0.0.0:9200
    environment:
      FOGCACHE_TOKEN_FILE: /secrets/token
    volumes: ["secrets:/secrets:ro"]
    tmpfs: [/tmp]
    depends_on:
      origin: {condition: service_healthy}
      predictor: {condition: service_healthy}
      fap-1: {condition: service_healthy}
      fap-2: {condition: service_healthy}
      fap-3: {condition: service_healthy}

networks:
  # The stores have no password, so only the services that use them can reach them.
  stores: {internal: true}

volumes:
  secrets:
  region-store:
  fap-1-store:
  fap-2-store:
  fap-3-store:
  prometheus:
  grafana:
