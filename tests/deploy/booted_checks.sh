# Runs on a booted Debian, after the commands of docs/systemd.md up to its last section. See test_booted.py.

serves() { test "$(curl -sf -o /dev/null -w '%header{fogward-served-by}' "http://127.0.0.1:$1/")" = docks; }
planned() { curl -sf http://127.0.0.1:8080/v1/plan | grep -q docks; }
soon() { for _ in $(seq 600); do "$@" && return; sleep 0.2; done; return 1; }
move_to() { sed -i "s/^listen = .*/listen = \"0.0.0.0:$1\"/" /etc/fogward/node/node.toml; }
no_restarts() { for unit; do test "$(systemctl show --value -p NRestarts "$unit")" = 0; done; }

as_one_unit() {
  soon serves 8000
  soon planned
  systemctl restart fogward-site fogward-coordinator
  systemctl reload fogward-site fogward-coordinator
  soon serves 8000
  move_to 80
  systemctl reload fogward-site
  soon serves 80
  no_restarts fogward-site fogward-coordinator
}

# What a reboot does to the units, short of ending the first process: stop them, and start what is enabled.
through_a_reboot() {
  systemctl stop 'fogward-*'
  systemctl daemon-reexec
  if serves 80; then return 1; fi
  systemctl start multi-user.target
  soon serves 80
  soon planned
}

as_two_units() {
  soon serves 80
  move_to 8002
  systemctl reload fogward-proxy
  soon serves 8002
  key=$(fogward keygen /etc/fogward/node/new.key)
  runuser -u fogward-coordinator -- fogward enrol --replace --config /etc/fogward/coordinator/coordinator.toml docks "$key"
  mv /etc/fogward/node/new.key /etc/fogward/node/node.key
  systemctl restart fogward-node
  systemctl reload fogward-node
  serves 8002
  soon planned
  proxy=$(systemctl show --value -p MainPID fogward-proxy)
  for file in /etc/fogward/node/node.key /run/credentials/fogward-node.service/node.key; do
    if nsenter -t "$proxy" -m -S "$(id -u fogward-node)" -G "$(id -g fogward-node)" test -r $file; then return 1; fi
  done
  no_restarts fogward-node fogward-proxy
}

start_afresh() {
  systemctl disable --now fogward-proxy fogward-node fogward-coordinator
  rm -r /etc/fogward /var/lib/fogward-*
  cd "$(mktemp -d)"
}

summed() { fogward status --json - | tr -d ' \n' | grep -q '"reporting":3'; }

sealed_with_two_more_sites() {
  token=$(fogward invite --config fog/admission/admission.toml --uses 2)
  for n in 1 2; do
    fogward join "$token" --dir "/run/s$n" --id "s$n" --service 127.0.0.1:9000 \
      --listen "127.0.0.1:81${n}0" --peer-listen "127.0.0.1:81${n}1"
    systemd-run --unit "s$n" fogward up --config "/run/s$n/node.toml"
  done
  soon serves 8000
  soon summed
  systemctl restart fogward-site fogward-coordinator
  FOGWARD_PROXY_DIRECTORY=/var/lib/fogward-node/haproxy fogward status --config /etc/fogward/node/node.toml |
    grep 'members: docks, s1, s2'
  no_restarts fogward-site fogward-coordinator
}
