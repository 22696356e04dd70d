# A coordinator and five unequal sites, with users whose demand moves round the city every two minutes.
# A day takes four minutes, from noon. Servers sleep at night and wake in the morning, and the saving grows.
# The power meters are SIMULATED: every watt and kilowatt-hour here is made up.
#
#   http://127.0.0.1:8080        the dashboard and API
#   curl http://127.0.0.1:8081   a request to the smallest site; the answer says who served it
#   curl http://127.0.0.1:8081/map/       the same for a second service, which only the centre runs
#   curl http://127.0.0.1:8081/control/   and for a class of traffic that never goes far, or to the cloud
#   docker compose exec coordinator fogward energy --config coordinator.toml   the simulated saving
#
# With a standby coordinator on etcd, whose dashboard is at http://127.0.0.1:8082:
#
#   docker compose --env-file deploy/compose/standby.env up
#
# Or sealed, so that the coordinator has only the network's totals:
#
#   docker compose --env-file deploy/compose/sealed.env up

x-confined: &confined
  user: "10001:10001"
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  restart: unless-stopped
  logging: { options: { max-size: 10m } }
  # The images have no curl, and starting Python for every check would cost more than the daemons do.
  healthcheck:
    test:
      - CMD
      - bash
      - -c
      - >-
        exec 3<>/dev/tcp/127.0.0.1/$${HEALTH_PORT:-8080}
        && printf 'GET %s HTTP/1.0\r\n\r\n' $${HEALTH_PATH:-/healthz} >&3 && grep -q '^HTTP/1.. 200' <&3
    interval: 5s
    timeout: 5s
    start_period: 60s

x-fogward: &fogward
  <<: *confined
  image: fogward-demo
  pull_policy: never
  depends_on: &after-keys
    keys: { condition: service_completed_successfully }

# A node wakes its server as it stops, so each depends on its own, and is stopped first.
x-node: &node
  <<: *fogward
  command: fogward node --config node.toml

x-node-settings: &node-settings
  FOGWARD_PRIVACY: &privacy ${FOGWARD_PRIVACY:-standard}
  FOGWARD_DISCREET: "true" # if sealed
  FOGWARD_HTTP_LISTEN: 127.0.0.1:8080
  FOGWARD_PROXY_LISTEN: 0.0.0.0:8000
  FOGWARD_PROXY_PEER_LISTEN: 0.0.0.0:8001
  FOGWARD_PROXY_CLOUD: cloud:8080
  FOGWARD_PROXY_HEALTH_PATH: /healthz
  FOGWARD_PROXY_DIRECTORY: /run/fogward

# Its node writes the configuration, and steers it through a socket in the volume that the two share.
x-proxy: &proxy
  <<: *confined
  image: haproxy:2.6
  command: haproxy -S /run/fogward/master.sock -f /run/fogward/haproxy.cfg
  stop_signal: SIGUSR1 # lets the requests in flight finish
  environment: { HEALTH_PORT: 8001, HEALTH_PATH: /.fogward/health }

# A site's server, behind a simulated plug. The container is healthy while the plug answers, awake or asleep.
x-server: &server
  <<: *fogward
  environment: { HEALTH_PORT: 8090, HEALTH_PATH: /simulated/rpc/Switch.GetStatus }

services:
  # Runs once at each `up`. It makes the keys that are missing, and is the only container to see them all.
  keys:
    <<: *confined
    image: fogward-demo
    pull_policy: build
    build: { context: ., dockerfile: deploy/Dockerfile, target: demo }
    command:
      - sh
      - -ec
      - >-
        cd /usr/src/fogward/deploy/compose;
        fogward init city /cluster --force --host coordinator --peer-address {id}-proxy:8001
        --measure arrival_rate --target-mean-ms 80 --privacy ${FOGWARD_PRIVACY:-standard};
        for site in $$(ls /cluster/nodes); do
        sed s/SITE/$$site/ energy.toml services.toml >> /cluster/nodes/$$site/node.toml; done;
        echo 'service = "map-service:8080"' >> /cluster/nodes/centre/node.toml
    restart: "no"
    healthcheck: { disable: true }
    network_mode: none
    volumes:
      - coordinator:/cluster/coordinator
      - centre:/cluster/nodes/centre
      - docks:/cluster/nodes/docks
      - campus:/cluster/nodes/campus
      - station:/cluster/nodes/station
      - park:/cluster/nodes/park

  coordinator:
    <<: *fogward
    command: fogward coordinator --config coordinator.toml
    environment: &coordinator-settings
      FOGWARD_PRIVACY: *privacy
      FOGWARD_STORE_ETCD: ${FOGWARD_STORE_ETCD:-}
      FOGWARD_HTTP_LISTEN: 0.0.0.0:8080
      FOGWARD_HTTP_ALLOW_WITHOUT_TOKEN: "true" # it is published on the host's loopback only
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["coordinator:/var/lib/fogward"]

  # It shares the name `coordinator`, and a node dials every address of a name.
  standby:
    <<: *fogward
    profiles: [standby]
    # A profile cannot change another service, and without that setting each of the two would lead.
    command:
      - sh
      - -c
      - >-
        : $${FOGWARD_STORE_ETCD:?start this profile with --env-file deploy/compose/standby.env};
        exec fogward coordinator --config coordinator.toml
    environment: *coordinator-settings
    networks: { default: { aliases: [coordinator] } }
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["coordinator:/var/lib/fogward:ro"]

  # One member with no TLS, to show a failover. docs/operations.md says what live traffic needs.
  etcd:
    <<: *confined
    profiles: [standby]
    image: fogward-etcd
    pull_policy: never
    build: { context: deploy/compose, dockerfile: etcd.Dockerfile }
    command: >-
      etcd --data-dir /var/lib/fogward-etcd/data --auto-compaction-retention 1h
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://etcd:2379
    environment: { HEALTH_PORT: 2379, HEALTH_PATH: /health }
    volumes: ["etcd:/var/lib/fogward-etcd"]

  cloud:
    <<: *fogward
    command: fogward demo serve --listen 0.0.0.0:8080 --name cloud --delay-ms 500

  users:
    <<: *fogward
    command: >-
      fogward demo demand --rate 18 --swing 0.8 --period 120 --day 240
      http://centre-proxy:8000 http://docks-proxy:8000 http://campus-proxy:8000
      http://station-proxy:8000 http://park-proxy:8000
    healthcheck: { disable: true } # it serves nothing

  other-users:
    <<: *fogward
    command: >-
      fogward demo demand --rate 2
      http://park-proxy:8000/map/ http://docks-proxy:8000/map/ http://park-proxy:8000/control/
    healthcheck: { disable: true }

  map-service:
    <<: *fogward
    command: fogward demo serve --listen 0.0.0.0:8080 --name centre --service-rate 40

  centre:
    <<: *node
    depends_on: { <<: *after-keys, centre-service: { condition: service_started } }
    environment: { <<: *node-settings, FOGWARD_PROXY_SERVICE: "centre-service:8080" }
    volumes: ["centre:/var/lib/fogward", "centre-proxy:/run/fogward"]
  centre-proxy:
    <<: *proxy
    depends_on: { centre: { condition: service_healthy } }
    volumes: ["centre-proxy:/run/fogward"]
  centre-service:
    <<: *server
    command: >-
      fogward demo serve --listen 0.0.0.0:8080 --name centre --service-rate 40
      --simulated-plug 0.0.0.0:8090 --idle-w 45

  docks:
    <<: *node
    depends_on: { <<: *after-keys, docks-service: { condition: service_started } }
    environment: { <<: *node-settings, FOGWARD_PROXY_SERVICE: "docks-service:8080" }
    volumes: ["docks:/var/lib/fogward", "docks-proxy:/run/fogward"]
  docks-proxy:
    <<: *proxy
    depends_on: { docks: { condition: service_healthy } }
    volumes: ["docks-proxy:/run/fogward"]
  docks-service:
    <<: *server
    command: >-
      fogward demo serve --listen 0.0.0.0:8080 --name docks --service-rate 60
      --simulated-plug 0.0.0.0:8090 --idle-w 60

  campus:
    <<: *node
    depends_on: { <<: *after-keys, campus-service: { condition: service_started } }
    environment: { <<: *node-settings, FOGWARD_PROXY_SERVICE: "campus-service:8080" }
    volumes: ["campus:/var/lib/fogward", "campus-proxy:/run/fogward"]
  campus-proxy:
    <<: *proxy
    depends_on: { campus: { condition: service_healthy } }
    volumes: ["campus-proxy:/run/fogward"]
  campus-service:
    <<: *server
    command: >-
      fogward demo serve --listen 0.0.0.0:8080 --name campus --service-rate 30
      --simulated-plug 0.0.0.0:8090 --idle-w 40

  station:
    <<: *node
    depends_on: { <<: *after-keys, station-service: { condition: service_started } }
    environment: { <<: *node-settings, FOGWARD_PROXY_SERVICE: "station-service:8080" }
    volumes: ["station:/var/lib/fogward", "station-proxy:/run/fogward"]
  station-proxy:
    <<: *proxy
    depends_on: { station: { condition: service_healthy } }
    volumes: ["station-proxy:/run/fogward"]
  station-service:
    <<: *server
    command: >-
      fogward demo serve --listen 0.0.0.0:8080 --name station --service-rate 20
      --simulated-plug 0.0.0.0:8090 --idle-w 35

  park:
    <<: *node
    depends_on: { <<: *after-keys, park-service: { condition: service_started } }
    environment: { <<: *node-settings, FOGWARD_PROXY_SERVICE: "park-service:8080" }
    volumes: ["park:/var/lib/fogward", "park-proxy:/run/fogward"]
  park-proxy:
    <<: *proxy
    depends_on: { park: { condition: service_healthy } }
    volumes: ["park-proxy:/run/fogward"]
    ports: ["127.0.0.1:8081:8000"]
  park-service:
    <<: *server
    command: >-
      fogward demo serve --listen 0.0.0.0:8080 --name park --service-rate 10
      --simulated-plug 0.0.0.0:8090 --idle-w 25

volumes:
  coordinator:
  etcd:
  centre:
  centre-proxy:
  docks:
  docks-proxy:
  campus:
  campus-proxy:
  station:
  station-proxy:
  park:
  park-proxy:
