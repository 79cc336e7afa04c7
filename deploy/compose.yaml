# A head and two workers on one host. No port is published. See README.md beside this file.
name: tubepact

x-node: &node
  image: tubepact
  init: true
  shm_size: 1gb
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN to a long random secret}

services:
  head:
    <<: *node
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: ray start --head --block --port=6379 --num-cpus=0 --include-dashboard=false
    volumes:
      - ${TUBEPACT_DATA:-.}:/data
    healthcheck:
      test: ["CMD", "python", "-c", "import socket; socket.create_connection(('head', 6379), 2)"]
      interval: 2s
      retries: 30

  worker:
    <<: *node
    pull_policy: never
    command: ray start --block --address=head:6379 --num-cpus=${WORKER_CPUS:-2}
    restart: unless-stopped
    depends_on:
      head:
        condition: service_healthy
    deploy:
      replicas: 2
