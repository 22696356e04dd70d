"""The account of energy used and saved, as both a node and a coordinator keep it."""
