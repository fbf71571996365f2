"""What a part of the search needs around it to be tested by itself."""

import dataclasses

import numpy as np

import ceopt_jax as ce
from ceopt_jax._constraints._feasibility import Point
from ceopt_jax._objective import _problem
from ceopt_jax._planning._call import Call
from ceopt_jax._planning._make_plan import make_plan
from ceopt_jax._planning._solvers import ProblemStructure
from ceopt_jax._space import _parse
from ceopt_jax._space._read import read_space


def domain_of(space, x0=None, initial_points=None):
    return read_space(_parse.read(space, x0), x0, None, initial_points)[0]


def setting_of(space, num_ineq=0, num_eq=0, x0=None, initial_points=None, **stop):
    """With the tolerances of the default method."""
    call = Call(method=ce.Adaptive(restarts=False), stop=ce.Stop(**stop), x0=x0)
    setting = make_plan(
        domain_of(space, x0, initial_points), True, call, ProblemStructure()
    ).setting
    return dataclasses.replace(setting, num_ineq=num_ineq, num_eq=num_eq)


def plan_of(space, structure=ProblemStructure(has_derivatives=True), **options):
    """The plan of an eager call with these options, for functions of that `structure`."""
    call = Call(**options)
    return make_plan(domain_of(space, call.x0), True, call, structure)


def trace(fun, space, args=()):
    """All that `minimize` checks, without the search."""
    functions = _problem.UserFunctions(fun, None, None, 1, False, _parse.read(space, None))
    return _problem.trace(functions, args, domain_of(space), frozenset())


def point(dtype, x, fun, violation=0, constraints=()):
    return Point(*(np.array(part, dtype) for part in (x, fun, violation, violation, constraints)))
