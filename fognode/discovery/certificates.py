"""A site's own certificate. It signs it itself, and its neighbours trust exactly that one.

The library is imported late, since only a joined site needs it.
"""

import datetime
import secrets
from typing import NamedTuple

DAY = 86_400
LIFE_SECONDS = 730 * DAY
BACKDATED_SECONDS = 30 * DAY  # a neighbour's clock may be behind


class Certificate(NamedTuple):
    der: bytes
    starts: float  # Unix times
    ends: float

    def is_valid(self, unix_time: float) -> bool:
        return self.starts <= unix_time < self.ends

    def is_ageing(self, unix_time: float) -> bool:
        """Half of its life is left for the renewal, which needs the coordinator."""
        return not self.starts <= unix_time < self.ends - LIFE_SECONDS / 2


def make_pem(unix_time: float) -> bytes:
    """A new certificate and its key. It cannot sign others. Its subject is unique, as lookups go by that."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"fogward-{secrets.token_hex(8)}")])
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime.datetime.fromtimestamp(unix_time - BACKDATED_SECONDS, datetime.UTC))
        .not_valid_after(datetime.datetime.fromtimestamp(unix_time + LIFE_SECONDS, datetime.UTC))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem) + secret


def read_pem(pem: bytes) -> Certificate:
    """Raises ValueError."""
    from cryptography import x509
    from cryptography.hazmat.primitives import serialization

    found = x509.load_pem_x509_certificate(pem)
    der = found.public_bytes(serialization.Encoding.DER)
    return Certificate(der, found.not_valid_before_utc.timestamp(), found.not_valid_after_utc.timestamp())
