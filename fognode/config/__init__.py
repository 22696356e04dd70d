"""What the operator has stated: node.toml, its checks, and the proxy's static configuration."""
