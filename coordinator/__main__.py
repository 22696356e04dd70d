from protocol.lifecycle import main

main("coordinator.daemon:CoordinatorDaemon", "coordinator", "Run the Workload Forwarding Coordinator.")
