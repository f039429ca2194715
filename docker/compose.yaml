# RTMEG_TOKEN=$(openssl rand -hex 16) docker compose -f docker/compose.yaml up --build
#
# LSL finds streams by multicast and then connects on ports of its own choice, which Docker's
# port mapping cannot carry. So the simulator shares the service's network namespace. For a real
# scanner see docs/deployment.md.
x-image: &image
  build: {context: .., dockerfile: docker/Dockerfile}

services:
  service:
    <<: *image
    environment:
      RTMEG_TOKEN: ${RTMEG_TOKEN:?set it to at least 16 characters}
    ports: ["127.0.0.1:5556:5556", "127.0.0.1:8750:8750"]
    volumes: ["data:/data"]
    restart: unless-stopped
  simulator:
    <<: *image
    command: ["simulate"]
    network_mode: service:service
    healthcheck: {disable: true}

volumes:
  data:
