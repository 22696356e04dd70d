"""Where etcd is, and how to prove to it who we are."""

import ssl
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from protocol.errors import InputError
from protocol.runtime.settings import FileName

Url = Annotated[
    str,
    Meta(
        pattern=r"(?a)\Ahttps?://(\w[\w.-]*|\[[0-9A-Fa-f:.]+\])(:\d{1,5})?/?\Z",
        description='the URL of an etcd, such as "https://etcd-1.example.net:2379", or a list of them',
    ),
]
Prefix = Annotated[
    str, Meta(pattern=r"\A[!-~]{1,200}\Z", description='a key prefix, such as "/fogward/west"')
]


class EtcdSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [store] table of coordinator.toml."""

    etcd: Url | Annotated[tuple[Url, ...], Meta(min_length=1, max_length=16)]
    prefix: Prefix = "/fogward"
    ca: FileName | None = None  # by default, the system's authorities
    certificate: FileName | None = None
    key: FileName | None = None  # of the certificate, if that file does not hold it too

    def __post_init__(self) -> None:
        if (self.ca or self.certificate) and not all(url.startswith("https:") for url in self.urls):
            raise ValueError("ca and certificate have no effect on an http:// address; write https://")
        if self.key and not self.certificate:
            raise ValueError("key belongs to a certificate; give certificate too")

    @property
    def urls(self) -> list[str]:
        return [url.rstrip("/") for url in ((self.etcd,) if isinstance(self.etcd, str) else self.etcd)]

    def tls(self, folder: Path) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca and folder / self.ca)
        except OSError as error:
            raise InputError(f"ca in [store], {self.ca}: {_pem_fault(error, 'a certificate')}") from None
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # which rejects many a home-made authority
        try:
            if self.certificate:
                context.load_cert_chain(folder / self.certificate, self.key and folder / self.key, lambda: "")
        except OSError as error:
            fault = _pem_fault(error, "a certificate and its key, with no password,")
            raise InputError(f"certificate in [store], {self.certificate}: {fault}") from None
        return context


def _pem_fault(error: OSError, wanted: str) -> str:
    return f"give a file with {wanted} in PEM" if isinstance(error, ssl.SSLError) else str(error.strerror)
