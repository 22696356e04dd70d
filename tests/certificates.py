"""Certificates for tests, made as the manual makes them."""

import subprocess

from fognode.config.proxy import TlsTable

_KEYS = {"ed25519": ["ed25519"], "ec": ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]}


def certificates(folder, authority, *names, key="ed25519"):
    """[proxy.tls] tables, signed by a new authority."""

    def new(name, *signing):
        secret, certificate = folder / f"{name}.key", folder / f"{name}.pem"
        command = ["openssl", "req", "-x509", "-newkey", *_KEYS[key], "-nodes", "-subj", f"/CN={name}"]
        subprocess.run(
            [*command, "-keyout", secret, "-out", certificate, *signing], check=True, capture_output=True
        )
        return secret, certificate

    ca_key, ca = new(authority)
    for name in names:
        extensions = ["-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName=DNS:{name}"]
        secret, certificate = new(name, "-CA", ca, "-CAkey", ca_key, *extensions)
        certificate.write_text(certificate.read_text() + secret.read_text())
        yield TlsTable(str(certificate), str(ca))
