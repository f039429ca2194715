# RTMEG_TOKEN=$(openssl rand -hex 16) docker compose -f docker/compose.yaml up --build
#
# LSL finds streams by multicast and then connects on ports of its own choice, which Docker's
# port mapping cannot carry. So the service and the simulator share a network namespace. It belongs
# to an idle container, so that either can restart. For a real scanner see docs/deployment.md.
x-image: &image
  build: {context: .., dockerfile: docker/Dockerfile}

services:
  network:
    <<: *image
    entrypoint: ["sleep", "infinity"]
    init: true
    ports: ["127.0.0.1:5556:5556", "127.0.0.1:8750:8750"]
    healthcheck: {disable: true}
    restart: unless-stopped
  service:
    <<: *image
    environment:
      RTMEG_TOKEN: ${RTMEG_TOKEN:?set it to at least 16 characters}
    network_mode: service:network
    stop_grace_period: 2m  # a slow disk may need it to finish a recording
    volumes: ["data:/data"]
    restart: unless-stopped
  simulator:
    <<: *image
    command: ["simulate"]
    network_mode: service:network
    healthcheck: {disable: true}
    restart: unless-stopped

volumes:
  data:
