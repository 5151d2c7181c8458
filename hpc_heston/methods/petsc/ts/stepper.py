"""PETSc's TS on F(tau, u, u') = u' - A u = 0, with the Jacobian shift I - A.

The schedule's steps are stops that TS must hit; adaptive steps subdivide them. Each call of `advance` starts the
integrator afresh from the value and the last step size, so nothing that TS keeps to itself is needed to resume.

Every implicit stage is linear but for the obstacle. A shell SNES hands it to the exercise rule, whose solvers read
the user's plain -ksp_*, -pc_* and -snes_* options.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_heston.methods.petsc.algebra.assembly import destroy, multiply
from hpc_heston.methods.petsc.algebra.counter import reason_of
from hpc_heston.methods.petsc.implicit.solving import Solving
from hpc_heston.methods.petsc.implicit.space import Central
from hpc_heston.methods.petsc.implicit.stepper import UnsplitStepper
from hpc_heston.runtime.errors import HestonError, InputError
from hpc_heston.runtime.petsc import defaults, petsc
from hpc_heston.runtime.petsc_options import FIELD

RUNS = 16  # how often an integrator that looks back is restarted, so that a checkpoint can be written
_TYPES = ("arkimex", "bdf", "cn", "beuler")
_FIRST_STEP = 1e-6  # of the maturity, after a kink
_MOST_STEPS = 100_000  # between two stops
_DAMPING = 4


def _reachable(end: float) -> float:
    """`end`, or the float below it, such that t + (end - t) rounds to it from every earlier t.

    That is how TS takes its last step. The sum can only miss in a tie, which goes to the neighbour whose last bit is
    zero. Falling short would leave a step one ulp long, from whose size all later steps would have to grow again.
    """
    return end - end % (2 * math.ulp(end))


class _Shell:
    """The context of a Python SNES."""

    def __init__(self, solve: Callable[[Any, Any, Any], None]) -> None:
        self.solve = solve


class TsStepper(UnsplitStepper):
    def __init__(self, space: Central, method: Solving, scheme: str, adaptive: bool, tolerance: float) -> None:
        super().__init__(space, method)
        lib = petsc()
        partition: Any = space.partition
        self._contact = 10 * method.solver_tolerance
        self._vectors = partition.dm.createGlobalVec(), partition.dm.createGlobalVec()
        self._failure: Exception | None = None
        self._in_stage, self._time, self._shift = False, 0.0, 1.0
        self._speeds = np.zeros((2, *self.value.shape))
        self._touching = np.zeros(self.value.shape, bool)
        self.counter.register("ts_steps", "ts_rejections")
        self.scalars["step_size"] = 0.0

        # The Jacobian is made by `Matrices`, and TS sees it through this shell.
        size = self._vectors[0].getSizes()
        self._jacobian = lib.Mat().createPython((size, size), self, comm=partition.comm)
        self._jacobian.setUp()
        self._ts = ts = lib.TS().create(partition.comm)
        ts.setType(scheme)
        ts.setIFunction(self._function, self._vectors[1])
        ts.setIJacobian(self._linearise, self._jacobian, self._jacobian)
        ts.setTolerances(rtol=tolerance, atol=tolerance)
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(50)
        ts.setMaxSNESFailures(1)
        snes = ts.getSNES()
        snes.setOptionsPrefix("stage_")
        snes.setType("python")
        snes.setPythonContext(_Shell(self._stage))
        adapt = "basic" if adaptive else "none"
        self._adaptive = lib.Options().getString("ts_adapt_type", adapt) != "none"
        with defaults({"ts_adapt_type": adapt}):
            ts.setFromOptions()
        ts.setExactFinalTime(lib.TS.ExactFinalTime.MATCHSTEP if self._adaptive else lib.TS.ExactFinalTime.STEPOVER)
        self._type = ts.getType()
        if self._type not in _TYPES:
            raise InputError(FIELD, f"-ts_type {self._type} does not suit this equation; use {', '.join(_TYPES)}")
        if self._type == "arkimex":
            # With no explicit part, newer PETSc takes the equation for a DAE and solves for u' as if it were a stage.
            ts.setRHSFunction(lambda ts, tau, u, out: out.set(0.0))
        if self._type == "bdf" or (self._adaptive and self._type != "arkimex"):
            self.chunk = math.ceil(self.counter.steps / RUNS)

    def advance(self, first: int, last: int) -> None:
        schedule, ts, fresh = self.plan.schedule, self._ts, True
        for n in range(first, last):
            self.counter.step = n
            start, end, size = schedule.tau[n], schedule.tau[n + 1], schedule.sizes[n]
            if schedule.rough[n] and not self._adaptive and self._type == "cn":
                self.damped_step(n, _DAMPING)
                fresh = True
                continue
            if self._adaptive:
                # Some integrators estimate no error in their first step, so it must not be their only one.
                most = size / 3 if fresh and self._type != "arkimex" else size
                size = min(_FIRST_STEP * schedule.tau[-1] if self.jumped(n) else self.scalars["step_size"], most)
                size = (end - start) / math.ceil((end - start) / size - 0.01)  # or a sliver might be left over
            if fresh:
                # A smoothed kink lies under the obstacle, and BDF would take its lifting for a trend.
                np.maximum(self.value, self.obstacle(start), out=self.value)
                self._vectors[0].array[:] = self.value.ravel()
                ts.setStepNumber(0)
                ts.restartStep()
            self._touching = self.value <= self.obstacle(start) + self._contact
            edge = self._move_edges(start, end)
            taken, rejected = ts.getStepNumber(), 0 if fresh else ts.getStepRejections()
            ts.setTime(start)
            ts.setMaxTime(_reachable(end) if self._adaptive else start + size / 2)  # one step, whatever the rounding
            ts.setTimeStep(size)
            ts.setMaxSteps(taken + _MOST_STEPS)
            ts.solve(self._vectors[0])
            self._check()
            self.counter.add("ts_steps", ts.getStepNumber() - taken)
            self.counter.add("ts_rejections", ts.getStepRejections() - rejected)
            self.scalars["step_size"], fresh = ts.getTimeStep(), False
            self.value[:] = self._block(self._vectors[0])
            np.copyto(self.value, edge, where=self.space.fixed)
            np.maximum(self.value, self.obstacle(end), out=self.value)  # not every Runge-Kutta step ends on a stage
            self._vectors[0].array[:] = self.value.ravel()

    def close(self) -> None:
        destroy(self._ts, self._jacobian, *self._vectors)
        super().close()

    def mult(self, _: Any, given: Any, product: Any) -> None:
        """The Jacobian's product."""
        self.matrices.system(1 / self._shift, 1 / self._shift).matrix.mult(given, product)
        product.scale(self._shift)

    def _block(self, vector: Any) -> np.ndarray:
        return vector.array_r.reshape(self.value.shape)

    def _check(self) -> None:
        if self._failure is not None:
            raise self._failure
        if self._ts.getConvergedReason() != self._ts.ConvergedReason.CONVERGED_TIME:
            reason = reason_of(self._ts) if self._ts.getConvergedReason() < 0 else f"over {_MOST_STEPS} steps"
            self.counter.fail("the time integrator", reason, "use a larger step_tolerance or more time_steps")

    def _move_edges(self, start: float, end: float) -> np.ndarray:
        """Give the fixed nodes the speed and acceleration that take them through this step. Returns where they end."""
        middle, last = (self.space.boundary(self.value, start, time) for time in ((start + end) / 2, end))
        self._speeds[0] = (4 * middle - 3 * self.value - last) / (end - start)
        self._speeds[1] = 4 * (last - 2 * middle + self.value) / (end - start) ** 2
        self._speeds *= self.space.fixed
        return last

    def _function(self, _: Any, tau: float, u: Any, rate: Any, out: Any) -> None:
        try:
            self.matrices.update(self.time_at(tau))
            schedule, value = self.plan.schedule, self._block(u)
            speed = self.speed(value, tau)
            speed += self._speeds[0] + (tau - schedule.tau[self.counter.step]) * self._speeds[1]
            if self.problem.constrained and not self._in_stage:
                # An explicit stage: a node on the obstacle sinks no faster than the obstacle does.
                nudge = 1e-7 * schedule.tau[-1]
                obstacle = self.obstacle(tau)
                floor = (self.obstacle(min(tau + nudge, schedule.tau[-1])) - obstacle) / nudge
                np.maximum(speed, floor, out=speed, where=value <= obstacle + self._contact)
            out.array[:] = (self._block(rate) - speed).ravel()
        except HestonError as error:  # such as a parameter's function that fails; it cannot pass through PETSc
            self._failure = self._failure or error
            out.set(0.0)

    def _linearise(self, _: Any, tau: float, u: Any, rate: Any, shift: float, *matrices: Any) -> None:
        self._time, self._shift = tau, shift

    def _stage(self, snes: Any, _: Any, u: Any) -> None:
        """Solve one implicit stage for `u`, which holds a guess."""
        self._in_stage = True
        try:
            residual = self._vectors[1]
            snes.computeFunction(u, residual)
            snes.computeJacobian(u, self._jacobian, self._jacobian)
            if self._failure is None:
                span, guess = 1 / self._shift, self._block(u).copy()
                rhs = multiply(self.matrices.system(span, span).matrix, guess) - span * self._block(residual)
                if (non_local := self.space.non_local(guess, self._time)) is not None:
                    rhs -= span * non_local
                obstacle = self.obstacle(self._time)
                np.copyto(guess, obstacle, where=self._touching)  # TS's guess knows nothing of the obstacle's motion
                self.solve_stage(span, span, rhs, obstacle, guess, self._time)
                self._touching = guess <= obstacle + self._contact
                u.array[:] = guess.ravel()
        except (HestonError, petsc().Error) as error:
            self._failure = error
        finally:
            self._in_stage = False
        reasons = snes.ConvergedReason
        snes.setConvergedReason(reasons.CONVERGED_ITS if self._failure is None else reasons.DIVERGED_LINEAR_SOLVE)
