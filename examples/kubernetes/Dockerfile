# An image with only what the agent needs. From the project's root:
#
#   docker build -f examples/kubernetes/Dockerfile -t perfsift-agent .
FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md hatch_build.py ./
COPY perfsift perfsift
RUN python -m venv /opt/perfsift && /opt/perfsift/bin/pip install --no-deps .
RUN /opt/perfsift/bin/pip install 'multi-demangle>=2.1' 'numpy>=2.0' 'prometheus-client>=0.20' 'py-spy>=0.4' \
    'pydantic>=2.8' 'pyelftools>=0.31' 'pyyaml>=6'

FROM python:3.12-slim
RUN apt-get update && apt-get install -y --no-install-recommends libbpf1 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/perfsift /opt/perfsift
ENTRYPOINT ["/opt/perfsift/bin/perfsift"]
