# From the project's root: docker build -f examples/kubernetes/Dockerfile -t perfsift .
FROM python:3.12-slim
RUN apt-get update && apt-get install -y --no-install-recommends git libbpf1 && rm -rf /var/lib/apt/lists/*
COPY . /src
RUN pip install --no-cache-dir /src
ENTRYPOINT ["perfsift"]
