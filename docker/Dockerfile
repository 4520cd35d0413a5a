# From the repository's root: docker build -f docker/Dockerfile -t chargecard .

FROM python:3.11-slim-bookworm AS build
# Extras in pip's form, such as [postgres].
ARG EXTRAS=""
# cffi has no wheel for 32-bit ARM, and pyscard none for Linux.
RUN apt-get update \
 && apt-get install -y --no-install-recommends gcc libc6-dev libffi-dev libpcsclite-dev pkg-config swig
COPY . /src
# pip goes by the kernel's name for the machine, which is aarch64 when a 64-bit host builds for armhf.
RUN python -m venv /opt/chargecard \
 && $([ "$(dpkg --print-architecture)/$(uname -m)" != armhf/aarch64 ] || echo linux32) \
    /opt/chargecard/bin/pip install --no-cache-dir --disable-pip-version-check \
    --constraint /src/constraints.txt "/src${EXTRAS}"

FROM python:3.11-slim-bookworm
# For [postgres] on 32-bit ARM, and for [pcsc].
RUN apt-get update \
 && apt-get install -y --no-install-recommends libpq5 libpcsclite1 \
 && rm -rf /var/lib/apt/lists/*
# A new named volume takes its owner from the folder that it covers.
RUN groupadd --gid 10001 chargecard \
 && useradd --uid 10001 --gid 10001 --home-dir /var/lib/chargecard --shell /usr/sbin/nologin chargecard \
 && install -d -o chargecard -g chargecard -m 0750 /var/lib/chargecard
COPY --from=build /opt/chargecard /opt/chargecard
ENV PATH=/opt/chargecard/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /var/lib/chargecard
EXPOSE 8600
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
  CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8600, timeout=5); c.request('GET', '/v1/health'); r = c.getresponse(); print(r.read().decode()); raise SystemExit(r.status != 200)"]
ENTRYPOINT ["chargecard"]
CMD ["serve", "--config", "/etc/chargecard/chargecard.toml"]
