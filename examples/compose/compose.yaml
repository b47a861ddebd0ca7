# A server, its PostgreSQL and an agent, on one Docker host. See docs/deploying.md.
name: perfsift

x-build: &build
  context: ../..
  dockerfile: examples/kubernetes/Dockerfile

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: perfsift
      POSTGRES_PASSWORD: ${PGPASSWORD:?put a password for the database in .env}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, perfsift]
      interval: 2s
      retries: 30

  server:
    build: {<<: *build, target: server}
    command: [serve, --config, /etc/perfsift/pipeline.yaml, --host, 0.0.0.0]
    restart: unless-stopped
    init: true
    stop_grace_period: 30s
    depends_on:
      postgres: {condition: service_healthy}
    environment:
      PGPASSWORD: ${PGPASSWORD}
      PERFSIFT_PUSH_TOKEN: ${PERFSIFT_PUSH_TOKEN:?put the three tokens in .env}
      PERFSIFT_READ_TOKEN: ${PERFSIFT_READ_TOKEN:?put the three tokens in .env}
      PERFSIFT_TRIAGE_TOKEN: ${PERFSIFT_TRIAGE_TOKEN:?put the three tokens in .env}
    ports: ["127.0.0.1:7420:7420"]
    volumes:
      - ./pipeline.yaml:/etc/perfsift/pipeline.yaml:ro
      - store:/var/lib/perfsift

  agent:
    build: {<<: *build, target: agent}
    command: [agent, --config, /etc/perfsift/pipeline.yaml]
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      PERFSIFT_PUSH_TOKEN: ${PERFSIFT_PUSH_TOKEN}
    pid: host
    uts: host  # so that samples carry the host's name
    cap_drop: [ALL]
    cap_add: [BPF, PERFMON, SYS_PTRACE, DAC_READ_SEARCH]
    # The default profiles keep a container from bpf, perf_event_open, and other containers' entries in /proc.
    security_opt: ["seccomp=unconfined", "apparmor=unconfined"]
    volumes:
      - ./pipeline.yaml:/etc/perfsift/pipeline.yaml:ro
      - spool:/var/lib/perfsift-agent

volumes:
  postgres:
  store:
  spool:
