"""Ray's provider of local processes as nodes, with a cloud's time to boot."""

import time

from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider


class SlowProvider(FakeMultiNodeProvider):
    def create_node_with_resources_and_labels(self, *arguments, **options):
        time.sleep(self.provider_config["boot_seconds"])
        return super().create_node_with_resources_and_labels(*arguments, **options)
