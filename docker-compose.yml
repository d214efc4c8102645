# docker compose up: two workers drain what the producer sends.
# On RabbitMQ: BROKER_URL=amqp://example:example@rabbitmq docker compose --profile rabbitmq up
# With a Redis browser at http://localhost:5540: docker compose --profile browser up

x-python: &python
  build:
    context: .
    dockerfile_inline: |
      FROM python:3.12-slim
      WORKDIR /app
      COPY pyproject.toml README.md ./
      COPY celery_throttle celery_throttle
      RUN pip install --no-cache-dir ".[requests]"
      COPY examples examples
      USER nobody
  init: true
  environment:
    BROKER_URL: ${BROKER_URL:-redis://redis:6379/0}
    CELERY_THROTTLE_URL: redis://redis:6379/0
    API_URL: http://api:8000
  depends_on:
    redis: {condition: service_healthy}
    api: {condition: service_healthy}
    rabbitmq: {condition: service_healthy, required: false}

services:
  redis:
    image: redis:7
    command: redis-server --appendonly yes --maxmemory-policy noeviction
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck: {test: [CMD, redis-cli, ping], interval: 1s, retries: 30}

  api:
    <<: *python
    command: python -m examples.api 0.0.0.0 8000
    depends_on: []
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('localhost', 8000))"]
      interval: 1s
      retries: 30

  worker-1:
    <<: *python
    command: celery -A examples.tasks worker -n w1@%h -c 2 -l info

  worker-2:
    <<: *python
    command: celery -A examples.tasks worker -n w2@%h -c 2 -l info

  producer:
    <<: *python
    command: python -m examples.producer

  rabbitmq:
    image: rabbitmq:3-management
    profiles: [rabbitmq]
    environment: {RABBITMQ_DEFAULT_USER: example, RABBITMQ_DEFAULT_PASS: example}
    ports: ["127.0.0.1:5672:5672", "127.0.0.1:15672:15672"]
    healthcheck:
      test: [CMD, rabbitmq-diagnostics, -q, check_port_connectivity]
      interval: 5s
      retries: 30

  browser:
    image: redis/redisinsight
    profiles: [browser]
    environment: {RI_REDIS_HOST: redis}
    ports: ["127.0.0.1:5540:5540"]

volumes:
  redis:
