"""Logistic regression with the data split across ranks: mpiexec -n 4 python split_data.py

Every rank holds all of x, and runs the same serial minimisation, so `comm` is not passed. MPI gives
each the same sums, and a run repeats bit for bit, so they stay in step. That holds if all have the
same instruction set (THALWEG_ISA) and `threads`, and none has a `max_time` or a stop of its own.
"""

import numpy as np
from mpi4py import MPI

import thalweg as tw

comm = MPI.COMM_WORLD
SHARDS, ROWS, FEATURES = 12, 1000, 5


def read_shard(number):
    rng = np.random.default_rng(number)
    X = rng.standard_normal((ROWS, FEATURES))
    return X, np.sign(X @ np.linspace(-1, 1, FEATURES) + rng.logistic(size=ROWS))


losses = [tw.Logistic(*read_shard(number)) for number in range(comm.rank, SHARDS, comm.size)]


def loss(x):
    sums = np.zeros(1 + FEATURES)  # f and the gradient travel in one message
    for part in losses:
        sums += [part(x), *part.gradient(x)]
    comm.Allreduce(MPI.IN_PLACE, sums)
    return sums[0], sums[1:]


result = tw.minimize(loss, np.zeros(FEATURES), jac=True, threads=1)
if comm.rank == 0:
    print(result.message)
    print(result.x.round(4))
