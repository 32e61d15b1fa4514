"""One of two processes, each with two devices: `python two_processes.py PORT INDEX`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxrna


def geometric_sum(first, rate):
    return jaxrna.fixed_point(lambda x: rate * x + first, 0.0)


def main(port, index):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
    assert jax.device_count() == 4

    rates = np.linspace(0.1, 0.9, 7)
    runs = jaxrna.sweep(geometric_sum, {"rate": rates}, args=(np.float32(2),), batch_size=4)
    assert_allclose(runs.results.x, 2 / (1 - rates), rtol=1e-3)
    assert_allclose(runs.best(lambda s: -s.x)[0]["rate"], 0.9)
    assert runs.columns()["success"].all()

    rows = NamedSharding(Mesh(np.array(jax.devices()), "rows"), PartitionSpec("rows"))
    c = jax.device_put(np.linspace(1, 9, 64, dtype="float32"), rows)
    found = jaxrna.minimize(
        lambda x, c: jnp.sum(c * x * x / 2 - x), c, args=(c,), rtol=1e-6
    )
    assert found.success
    assert found.x.sharding.is_equivalent_to(rows, 1)
    assert abs(found.x * c - 1).max() < 1e-3
    assert "CONVERGED" in str(found)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
