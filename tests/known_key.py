"""A key pair whose halves are published, for tests that need the same key every time."""

# The first test vector of RFC 7748, section 6.1.
SECRET = "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"


PUBLIC = "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a"
