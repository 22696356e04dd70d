# Debian's etcd, on the base that the other images have already fetched.
FROM python:3.11-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends etcd-server \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /var/lib/fogward-etcd
USER 10001:10001
