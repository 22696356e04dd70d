"""How a plan becomes the rules that a proxy follows, whichever proxy that is. No I/O."""
