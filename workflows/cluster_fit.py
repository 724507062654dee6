"""A fit on a dask cluster. The workers read the store and write the model; this process holds small matrices."""

import contextlib

from common import parser_for
from distributed import Client, LocalCluster

import bigdmd


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--scheduler", help="a running scheduler whose workers see the output folder")
    options = parser.parse_args()
    folder = options.output
    data = bigdmd.systems.burgers(folder / "burgers.zarr", overwrite=True)
    with contextlib.ExitStack() as stack:
        # Without both addresses, a local cluster listens on every interface of the machine.
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        cluster = options.scheduler or stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, **loopback))
        client = stack.enter_context(Client(cluster))
        arguments = {"rank": 40, "lift_tol": 1e-10, "memory": "1GB", "client": client}
        print(bigdmd.plan(data, "quadratic-bilinear", **arguments))
        model = bigdmd.fit(data, "quadratic-bilinear", **arguments)
        model.save(folder / "cluster-model.zarr", overwrite=True, client=client)
    print(model)
    print(f"Training error: {model.score(data):.2e}")


if __name__ == "__main__":  # workers start by importing this file
    main()
