"""What both daemons need in order to run: settings, files, logs, signals, a timer and HTTP."""
