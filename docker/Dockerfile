# Build from the repository's root: docker build -f docker/Dockerfile -t rtmeg .
# pylsl brings the LSL library only with glibc 2.35 or later, so not on Alpine or Debian 11.
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY rtmeg rtmeg
COPY services services
RUN python -m venv /opt/rtmeg \
 && /opt/rtmeg/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/rtmeg /opt/rtmeg
RUN useradd --create-home --uid 1000 rtmeg && install -d -o rtmeg /data
COPY docker/service.toml /etc/rtmeg/service.toml
USER rtmeg
WORKDIR /data
ENV PATH=/opt/rtmeg/bin:$PATH RTMEG_CACHE=/data/cache
EXPOSE 5556 8750
HEALTHCHECK --interval=10s --timeout=3s --start-period=40s \
  CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8750/health', timeout=2)"]
ENTRYPOINT ["rtmeg"]
CMD ["serve", "/etc/rtmeg/service.toml"]
