"""A pytest plugin that keeps the tests from any other host.

It loads before collection, which imports every module of the package for its doctests, and with
them LiteLLM, which would fetch its price list.
"""

import ipaddress
import os
import socket
import sys

import pytest

LITELLM_DOWNLOADS = (
    "MODEL_COST_MAP",
    "ANTHROPIC_BETA_HEADERS",
    "AUTOROUTER_PRESETS",
    "BLOG_POSTS",
    "POLICY_TEMPLATES",
)
OFFLINE = {f"LITELLM_LOCAL_{name}": "True" for name in LITELLM_DOWNLOADS} | {
    "LITELLM_TELEMETRY": "False",
    "LITELLM_TELEMETRY_DISABLED": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "NO_PROXY": "127.0.0.1",
}
refused = []


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in (None, "localhost", socket.gethostname())


def refuse_other_hosts(event, arguments):
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event == "socket.connect" and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if not is_local(host):
        refused.append(host)
        raise OSError(f"The tests may not reach {host}.")


os.environ.update(OFFLINE)
sys.addaudithook(refuse_other_hosts)


@pytest.fixture(autouse=True)
def no_other_host_was_tried():
    """Libraries swallow the refusal, or meet it in a thread of their own."""
    yield
    hosts, refused[:] = refused[:], []
    assert not hosts, f"This test, or an import before it, tried to reach {hosts}."
