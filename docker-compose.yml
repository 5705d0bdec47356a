# Neo4j, the dashboard, a worker and scheduled ingest. docs/operations.md says how to run it.
name: reobserve

x-environment: &environment
  NEO4J_URI: bolt://neo4j:7687
  NEO4J_USERNAME: neo4j
  NEO4J_PASSWORD: ${NEO4J_PASSWORD:?set NEO4J_PASSWORD in .env}

x-reobserve: &reobserve
  build: .
  init: true
  restart: unless-stopped
  environment: *environment
  depends_on:
    neo4j:
      condition: service_healthy
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: &logging
    driver: local
  # The command is the container's main process, so what is left to check is that it can read the database.
  healthcheck:
    test: [CMD, reobserve, systems, --json]
    interval: 60s
    timeout: 30s
    start_period: 30s

services:
  neo4j:
    image: neo4j:5.26-community
    restart: unless-stopped
    stop_grace_period: 2m
    logging: *logging
    environment:
      NEO4J_AUTH: neo4j/${NEO4J_PASSWORD:?set NEO4J_PASSWORD in .env}
      NEO4J_server_memory_heap_max__size: 4g
      NEO4J_server_memory_pagecache_size: 1g
      NEO4J_dbms_usage__report_enabled: "false"
      NEO4J_client_allow__telemetry: "false"
      NEO4J_dbms_security_allow__csv__import__from__file__urls: "false"
      NEO4J_internal_dbms_cypher__ip__blocklist: "0.0.0.0/0,::/0"
      NEO4J_db_tx__log_preallocate: "false"
      NEO4J_db_tx__log_rotation_size: 32m
      NEO4J_db_tx__log_rotation_retention__policy: keep_none
      NEO4J_db_checkpoint_interval_time: 1m
    ports:
      - 127.0.0.1:7474:7474
      - 127.0.0.1:7687:7687
    volumes:
      - neo4j-data:/data
      - neo4j-logs:/logs
    healthcheck:
      test: [CMD-SHELL, 'NEO4J_PASSWORD="$${NEO4J_AUTH#neo4j/}" cypher-shell -u neo4j "RETURN 1"']
      interval: 15s
      timeout: 15s
      start_period: 2m

  dashboard:
    <<: *reobserve
    command: [serve, --host, 0.0.0.0, --port, "8501", --no-worker]
    environment:
      <<: *environment
      REOBSERVE_PASSWORD: ${REOBSERVE_PASSWORD:?set REOBSERVE_PASSWORD in .env}
      FORWARDED_ALLOW_IPS: ${FORWARDED_ALLOW_IPS:-127.0.0.1}
    ports:
      - 127.0.0.1:8501:8501
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8501/_stcore/health')"]
      interval: 30s
      timeout: 10s
      start_period: 60s

  worker:
    <<: *reobserve
    command: [worker]

  sync:
    <<: *reobserve
    command: [sync, /config/sync.toml, --watch]
    env_file:
      - path: sync.env
        required: false
    volumes:
      - ${REOBSERVE_SYNC_FOLDER:-./examples}:/config:ro

volumes:
  neo4j-data:
  neo4j-logs:
