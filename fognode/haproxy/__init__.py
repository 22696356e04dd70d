"""Everything that is written in HAProxy's language, or speaks to HAProxy."""
