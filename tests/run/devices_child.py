"""Runs in its own processes, since the devices are fixed when JAX starts."""

import json
import sys

import jax

folder, processes, rank, port = sys.argv[1], *map(int, sys.argv[2:])
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4 // processes)
if processes > 1:
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=processes,
        process_id=rank,
        cluster_detection_method="deactivate",
    )

from support import particle_systems, small_inclusion  # noqa: E402

import jaxclone as jc  # noqa: E402
from jaxclone.run import advance  # noqa: E402

shares = {}
record = advance.ThroughTheStops.record


def watched(self, batch, call):
    clones = batch.population.clones
    share = clones.addressable_shards[0].data.size / clones.size
    shares[str(batch.plan.options.shard_clones)] = len(clones.sharding.device_set), share
    return record(self, batch, call)


advance.ThroughTheStops.record = watched
settings = {"clones": 250, "time": 30.0, "progress": True}
spread = jc.scgf(
    small_inclusion, "current", [-0.4, 0.1, 0.5], replicas=2, checkpoint=f"{folder}/run", **settings
)
spread.save(f"{folder}/spread{rank}")
sharded = jc.scgf(
    small_inclusion, "current", 0.5, shard_clones=True, keep_population=True, **settings
)
sharded.save(f"{folder}/sharded{rank}")
ticking = jc.scgf(
    small_inclusion, "current", 0.5, shard_clones=True, engine="uniformized", **settings
)
diffusing = jc.scgf(jc.models.driven_particle(), "current", 0.5, shard_clones=True, **settings)

meshes, shard_map = [], jax.shard_map


def counted(function, *, mesh, **specs):
    meshes.append(mesh.size)
    return shard_map(function, mesh=mesh, **specs)


jax.shard_map = counted
report = {"shares": shares, "values": spread.value.tolist(), "systems": particle_systems()}
report["diffusing"] = diffusing.series[0, :4].tolist()
print(json.dumps(report | {"meshes": meshes, "ticking": ticking.series[0, :4].tolist()}))
