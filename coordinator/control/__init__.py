"""The coordinator's state machine: when to solve, and how a plan comes into force. No I/O."""
