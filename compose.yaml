# Memdeck with Postgres and three nodes. docs/guides/install.md says how to start it.
name: memdeck

x-node: &node
  image: memcached:1.6
  command: ["--memory-limit=256"]
  restart: unless-stopped

services:
  console:
    build: .
    environment:
      MEMDECK_DATABASE_URL: postgres://memdeck@postgres/memdeck
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set it in .env}
      MEMDECK_ADMIN_TOKEN: ${MEMDECK_ADMIN_TOKEN:?Set it in .env}
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:11212:11212
      # For buckets with a port of their own.
      - 127.0.0.1:11300-11309:11300-11309
    volumes:
      - console:/var/lib/memdeck
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 30s

  # Adds the nodes that the cluster lacks, and ends. It is run again until the control server answers.
  add-nodes:
    build: .
    entrypoint: ["sh", "-c", "echo node1 node2 node3 | memdeck node import -"]
    environment:
      MEMDECK_CONSOLE: http://console:8080
      MEMDECK_TOKEN: ${MEMDECK_ADMIN_TOKEN:?Set it in .env}
    depends_on: [console, node1, node2, node3]
    restart: on-failure:10

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: memdeck
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, as the server that sets up a new volume listens on its socket alone.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=memdeck"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  node1: *node
  node2: *node
  node3: *node

volumes:
  console:
  postgres:
