# From the root of the checkout:  docker build -f deploy/Dockerfile -t fogward .

FROM python:3.11-slim AS installed
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /usr/src/fogward

# The dependencies have a layer of their own, so that a change of code rebuilds in seconds.
COPY pyproject.toml .
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > requirements.txt \
    && pip install --requirement requirements.txt \
    && useradd --uid 10001 --user-group --home-dir /var/lib/fogward --shell /usr/sbin/nologin fogward \
    && install -d -o fogward -g fogward /var/lib/fogward /run/fogward
COPY . .
RUN pip install --no-deps . && rm -rf build
WORKDIR /var/lib/fogward

# The image of docker-compose.yml. A new volume takes its owner from the folder that it is mounted on,
# so with these folders in place even the service that makes the keys needs no root.
FROM installed AS demo
RUN install -d -o fogward -g fogward /cluster/coordinator \
    $(sed '1d; s|,.*||; s|^|/cluster/nodes/|' /usr/src/fogward/deploy/compose/city/nodes.csv)
USER 10001:10001

FROM installed
USER 10001:10001
CMD ["fogward", "--help"]
