from protocol.lifecycle import main

main("fognode.daemon:NodeDaemon", "fognode", "Run the daemon of one site.")
