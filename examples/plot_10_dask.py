"""
Many calls at once with Dask
============================

*How much sooner does the answer come on eight workers?*

The truss is slowed to 0.5 s a call; its probability is 1.5176e-3. The cluster here is local. On
SLURM only the line that builds it changes: see :doc:`../costly-models`.
"""

import time

import openturns as ot
from dask.distributed import Client, LocalCluster
from openturns import viewer

import otak

truss = otak.usecases.truss()


def slow(x, model=truss.model, sleep=time.sleep):
    sleep(0.5)
    return model(x)


output = ot.CompositeRandomVector(
    ot.PythonFunction(10, 1, slow), ot.RandomVector(truss.distribution)
)
event = ot.ThresholdEvent(output, ot.Greater(), 0.12)

cluster = LocalCluster(
    n_workers=1,
    threads_per_worker=8,
    processes=False,
    protocol="tcp",
    host="127.0.0.1",
    dashboard_address="127.0.0.1:0",
)
with cluster, Client(cluster) as client:
    for points in (1, 8):
        ot.RandomGenerator.SetSeed(0)
        algo = otak.AdaptiveReliability(event)
        algo.setBlockSize(points)
        algo.setExecutor(client if points > 1 else None)
        algo.run()
        result = algo.getResult()
        print(
            f"{points} at a time: {result.getProbabilityEstimate():.3e} from "
            f"{result.getCallsNumber()} calls in {result.getTimeDuration():.0f} s"
        )

view = viewer.View(result.drawConvergence(), figure_kw={"layout": "tight"})

# %%
# Batches take more calls, since the points of one are chosen before any of their outputs is known.
# They take far fewer steps, and each step lasts as long as one call.
