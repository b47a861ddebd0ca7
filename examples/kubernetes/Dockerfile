# An image with only what the agent needs. From the project's root:
#
#   docker build -f examples/kubernetes/Dockerfile -t perfsift-agent .
FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml hatch_build.py ./
COPY agent agent
COPY perfsift perfsift
RUN python -m venv /opt/perfsift && /opt/perfsift/bin/pip install ./agent

FROM python:3.12-slim
RUN apt-get update && apt-get install -y --no-install-recommends libbpf1 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/perfsift /opt/perfsift
ENTRYPOINT ["/opt/perfsift/bin/perfsift"]
