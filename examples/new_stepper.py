"""A new time stepper: the two-stage, L-stable, singly diagonally implicit Runge-Kutta method of order two.

    U = u + g k A U,    u+ = u + (1 - g) k A U + g k A u+,    g = 1 - 1 / sqrt(2)

The time loop gives it ranks, dates, checkpoints and studies. Try `python new_stepper.py`.
"""

import math

import hpc_heston as hh
from hpc_heston.discrete.plan import Plan
from hpc_heston.equation.problem import Problem
from hpc_heston.methods import METHODS
from hpc_heston.methods.petsc.implicit.method import Implicit
from hpc_heston.methods.petsc.implicit.space import Central
from hpc_heston.methods.petsc.implicit.stepper import UnsplitStepper
from hpc_heston.runtime.partition import Partition

GAMMA = 1 - math.sqrt(0.5)


class SdirkStepper(UnsplitStepper):
    def advance(self, first: int, last: int) -> None:
        schedule = self.plan.schedule
        for step in range(first, last):
            self.counter.step = step
            start, size = schedule.tau[step], schedule.sizes[step]
            before = self.value.copy()
            # Each stage is an implicit Euler step of length g k.
            self.theta_step(start, GAMMA * size, 1.0, before.copy())
            self.value[:] = before + (1 - GAMMA) / GAMMA * (self.value - before)
            self.theta_step(start + (1 - GAMMA) * size, GAMMA * size, 1.0, self.value.copy())


class Sdirk(Implicit):
    name = "sdirk"

    def stepper(self, problem: Problem, plan: Plan, partition: Partition) -> SdirkStepper:
        return SdirkStepper(Central(problem, plan, partition, self.order), self)


METHODS["sdirk"] = Sdirk
JOB = {
    "model": {"kappa": 2, "theta": 0.09, "sigma": 0.5, "rho": -0.6, "rate": 0.03},
    "option": {"type": "put", "strike": 100, "maturity": 0.5},
    "grid": {"spot_points": 129, "variance_points": 49, "time_steps": 4},
    "method": {"name": "sdirk"},
    "output": {"spots": [90, 110], "variances": [0.04, 0.16]},
    "study": {"refine": "time", "levels": 3},
}

if __name__ == "__main__":
    study = hh.study(JOB, "sdirk.h5")
    print(study.table())
