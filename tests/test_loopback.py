import sys

import loopback
import pytest


def test_another_host_is_refused_and_remembered():
    # These only raise the interpreter's audit events: no name is looked up and no socket opened.
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    sys.audit("socket.connect", None, "postgres.socket")
    with pytest.raises(OSError, match="may not reach"):
        sys.audit("socket.getaddrinfo", "host.invalid", 80, 0, 0, 0)
    assert loopback.refused.pop() == "host.invalid"
