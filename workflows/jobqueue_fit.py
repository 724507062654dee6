"""A fit on Slurm through dask-jobqueue. The cluster starts empty, and jobs join the fit as the queue lets them run."""

from common import parser_for
from dask_jobqueue import SLURMCluster
from distributed import Client

import bigdmd


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--interface", default="lo", help="the network that the nodes share, such as ib0")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    folder = options.output.resolve()  # on a file system that every node sees
    data = bigdmd.systems.burgers(folder / "burgers.zarr", overwrite=True)
    each_job = {"cores": 1, "memory": "2GB", "walltime": "00:30:00", "log_directory": str(folder / "logs")}
    network = {"interface": options.interface, "scheduler_options": {"dashboard_address": "127.0.0.1:0"}}
    with SLURMCluster(**each_job, **network) as cluster, Client(cluster) as client:
        cluster.scale(jobs=options.jobs)
        model = bigdmd.fit(data, "quadratic-bilinear", 40, lift_tol=1e-10, scratch=folder / "scratch", client=client)
        model.save(folder / "jobqueue-model.zarr", overwrite=True, client=client)
        print(f"{len(client.nthreads())} workers took part.")
    print(model)
    print(f"Training error: {model.score(data):.2e}")


if __name__ == "__main__":
    main()
