"""HAProxy's configuration, as text. No I/O."""
