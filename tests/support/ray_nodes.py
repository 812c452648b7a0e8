"""A Ray cluster of two nodes, each with one core, that speaks to the loopback address alone.

As a script it prints the address, kills the second node at a line of input, and ends at its end.
"""

import os
import sys
from unittest import mock

OFFLINE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Without this, Ray learns its address by asking for a route to a public name server.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


def serve():
    os.environ.update(OFFLINE)
    from ray._private.node import Node
    from ray.cluster_utils import Cluster

    node = {
        "node_ip_address": "127.0.0.1",
        "resources": {"TPU": 0},  # A node that finds one asks its cloud about it.
        "object_store_memory": 80 << 20,
        "include_log_monitor": False,
    }
    # The head's API server asks three clouds' metadata services where it runs, even with usage
    # reports and the dashboard off. No setting stops that, and tasks do not need the server.
    with mock.patch.object(Node, "start_api_server"):
        cluster = Cluster()
        try:
            os.environ["NODE"] = "head"
            soon = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 200}
            cluster.add_node(**node, no_monitor=True, _system_config=soon)
            os.environ["NODE"] = "second"
            second = cluster.add_node(**node)
            print(cluster.address, os.environ.get("RAY_AUTH_MODE", "disabled"), flush=True)
            for _ in sys.stdin:
                cluster.remove_node(second, allow_graceful=False)
        finally:
            cluster.shutdown()


if __name__ == "__main__":
    serve()
