"""Every variational form keeps the promises that all methods make."""

import hybrida as hd
from tests.methods.contract import Case, Contract, cases

MATRIX_FREE = hd.GaussNewton(dense=False, tolerance=1e-11)


def exact(name, method, window=2, shift=None, **options):
    return Case(
        name,
        lambda knob: method(window, background=knob, shift=shift, **options),
        lambda: method(6, **options),
        smoother=True,
        model_noise=method is not hd.Var4D,
    )


def sampled(name, make, limit, **options):
    return Case(name, make, limit, 0.2, smoother=True, random=True, split=4, **options)


class TestContract(Contract):
    case = cases(
        exact("dense", hd.Var4D),
        exact("matrix-free, uneven", hd.Var4D, 3, 2, solver=MATRIX_FREE),
        exact("sliding", hd.Var4D, 3, 1),
        exact("l-bfgs", hd.Var4D, 4, solver=hd.LBFGS(tolerance=1e-11)),
        exact("forcing", hd.WeakVar4D, 3, 2),
        exact("state", hd.WeakVar4D, 4, form="state"),
        exact("representer", hd.Representer, 4),
        Case("3d-var", lambda knob: hd.Var3D(knob, robust=hd.Huber(knob))),
        sampled(
            "hybrid ensemble",
            lambda knob: hd.WeakVar4D(4, members=3, hybrid=knob / 2, correlation=knob / 3),
            lambda: hd.WeakVar4D(6, members=600),
            uneven=False,
        ),
        sampled(
            "4denvar",
            lambda knob: hd.EnVar4D(2, 4, knob, hd.GaspariCohn(knob), hybrid=0.7),
            lambda: hd.EnVar4D(6, 600),
        ),
    )
