# Three images. From the project's root:
#
#   docker build -f examples/kubernetes/Dockerfile -t perfsift-agent .
#   docker build -f examples/kubernetes/Dockerfile -t perfsift-server --target server .
#   docker build -f examples/kubernetes/Dockerfile -t perfsift-ray --target ray .
ARG BASE=docker.io/library/python:3.12-slim

FROM $BASE AS wheels
WORKDIR /src
COPY pyproject.toml hatch_build.py README.md ./
COPY agent agent
COPY perfsift perfsift
RUN python -m pip wheel --no-cache-dir --no-deps --wheel-dir /wheels/agent ./agent \
    && python -m pip wheel --no-cache-dir --no-deps --wheel-dir /wheels/server .

FROM $BASE AS server
RUN apt-get update && apt-get install -y --no-install-recommends git openssh-client && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 7420 --create-home --home-dir /var/lib/perfsift perfsift
COPY --from=wheels /wheels/server /wheels
RUN python -m venv /opt/perfsift && /opt/perfsift/bin/pip install --no-cache-dir /wheels/*.whl
ENV PATH=/opt/perfsift/bin:$PATH
USER 7420
WORKDIR /var/lib/perfsift
ENTRYPOINT ["perfsift"]

# KubeRay starts Ray in a login shell, which resets PATH, and probes it with wget.
FROM server AS ray
USER 0
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/* \
    && pip install --no-cache-dir "ray[default]" && ln -s /opt/perfsift/bin/ray /usr/local/bin/ray
USER 7420

FROM $BASE AS agent
RUN apt-get update && apt-get install -y --no-install-recommends libbpf1 && rm -rf /var/lib/apt/lists/*
COPY --from=wheels /wheels/agent /wheels
RUN python -m venv /opt/perfsift && /opt/perfsift/bin/pip install --no-cache-dir /wheels/*.whl
ENTRYPOINT ["/opt/perfsift/bin/perfsift"]
