from protocol.runtime.lifecycle import main

main("coordinator.daemon.main:CoordinatorDaemon", "coordinator", "Run the Workload Forwarding Coordinator.")
