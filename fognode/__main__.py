from protocol.runtime.lifecycle import main

main("fognode.daemon.main:NodeDaemon", "fognode", "Run the daemon of one site.")
