"""`helm test`: requests to the Service are answered, and in the demo a site forwards some of them."""

import sys
import time
import urllib.error
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from fognode.haproxy.names import SERVED_BY_HEADER

USERS, SECONDS = 12, 90


def served_by(url: str) -> str:
    """Any answer will do but a failure, since the service may have nothing at this path."""
    try:
        response = urllib.request.urlopen(url, timeout=30)
    except urllib.error.HTTPError as error:
        if error.code >= 500:
            raise
        response = error
    with response:
        return response.headers[SERVED_BY_HEADER]


def overload(url: str, site: str) -> Counter[str]:
    served, deadline = Counter[str](), time.monotonic() + SECONDS
    with ThreadPoolExecutor(USERS) as pool:
        while served.total() - served[site] < USERS and time.monotonic() < deadline:
            served.update(pool.map(served_by, [url] * 4 * USERS))
    return served


service, *demo = sys.argv[1:]
print("through the Service:", dict(Counter(served_by(service) for _ in range(20))))
if demo:
    url, site = demo
    served = overload(url, site)
    print(f"through {site}:", dict(served))
    if served.total() == served[site]:
        sys.exit(f"{site} forwarded nothing in {SECONDS} s")
