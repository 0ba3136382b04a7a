import numpy as np
import pytest
from firedrake import *
from helpers import bundled, poisson, routes, smallest, unit_square
from hypothesis import given
from hypothesis import strategies as st

import ocp
from ocp.solvers.interior_point.pointwise import (
    Bounded,
    centre_kink,
    project,
    smooth,
    smooth_sparse,
)


def powers(low, high):
    return st.floats(low, high, allow_subnormal=False).map(lambda e: 10.0**e)


def signed(low, high):
    return st.tuples(st.sampled_from([-1, 1]), powers(low, high)).map(np.prod)


@st.composite
def intervals(draw, low=-6, high=9):
    a, b = sorted([draw(signed(low, high)), draw(signed(low, high))])
    b += 1e-3 * abs(b)
    a, b = draw(st.sampled_from([(a, b), (a, b), (a, np.inf), (-np.inf, b)]))
    return np.array([a]), np.array([b])


@given(intervals(), signed(-9, 6), powers(-9, 3), powers(-16, 2))
def test_smoothing_satisfies_its_three_equations(interval, g, c, mu):
    a, b = interval
    w = smooth(np.array([g]), np.array([c]), a, b, mu)
    terms = np.array([c * w.u[0], g, w.zb[0], -w.za[0]])
    assert abs(terms.sum()) <= 1e-14 * np.abs(terms).sum()
    for d, z, bound in ((w.da, w.za, a), (w.db, w.zb, b)):
        if np.isfinite(bound):
            assert d > 0 and d * z == pytest.approx(mu, rel=1e-14)
            assert abs(d - abs(w.u - bound)) <= 1e-15 * (abs(bound) + abs(w.u))


@given(intervals(-2, 3), signed(-4, 2), powers(-6, 1), powers(-3, 1), powers(-14, 0))
def test_smoothing_with_an_l1_term(interval, g, c, beta, mu):
    w = smooth_sparse(np.array([g]), np.array([c]), *interval, np.array([beta]), mu)
    terms = np.array(
        [c * w.u[0], g, w.zb[0], -w.za[0], centre_kink(w.u, np.array([beta]), mu).u[0]]
    )
    assert abs(terms.sum()) <= 1e-10 * np.abs(terms).sum()


@given(
    intervals(-3, 4),
    st.floats(-1, 2, allow_subnormal=False),
    signed(-6, 3),
    signed(-6, 3),
    powers(-16, 0),
    powers(-2, 2),
)
def test_projection_is_the_nearest_point_of_the_neighbourhood(
    interval, place, za, zb, floor, weight
):
    a, b = interval
    both = np.isfinite(b - a).item()
    u = a + place * (b - a) if both else a + place if np.isfinite(a) else b - place
    cap = 10 / (b - a).item() if both else np.inf
    old = Bounded(u, u - a, b - u, za * np.isfinite(a), zb * np.isfinite(b))
    new = project(old, a, b, floor, cap, np.array([weight]))

    assert new.da > 0 and new.db > 0
    assert new.za >= floor / new.da * (1 - 1e-14) and new.zb >= floor / new.db * (1 - 1e-14)
    assert (new.da <= new.db and new.zb <= cap) or (new.db <= new.da and new.za <= cap)
    again = project(new, a, b, floor, cap, np.array([weight]))
    assert all(
        np.array_equal(x, y) for x, y in zip(vars(new).values(), vars(again).values(), strict=True)
    )

    width, best = (b - a).item(), np.inf
    for d0, near, far in ((old.da, old.za, old.zb), (old.db, old.zb, old.za)):
        if np.isfinite(d0):
            top = min(width / 2, 1e6)
            d = np.concatenate([np.geomspace(1e-25, top, 20000), np.linspace(0, top, 20000)[1:]])
            dz = np.maximum(near, floor / d) - near, np.clip(far, floor / (width - d), cap) - far
            best = min(best, np.min((d - d0) ** 2 + weight**2 * (dz[0] ** 2 + dz[1] ** 2)))
    moved = new.da - old.da if np.isfinite(a) and not new.db < new.da else new.db - old.db
    distance = moved**2 + weight**2 * ((new.za - old.za) ** 2 + (new.zb - old.zb) ** 2)
    assert distance <= best * (1 + 1e-9) + 1e-24 * u**2


def test_counts_do_not_grow_with_the_mesh():
    results = [
        ocp.solve(bundled("control_bound", n), ocp.InteriorPoint(nested=False))
        for n in (32, 64, 256)
    ]
    counts = [result.iterations for result in results]
    assert max(counts) <= 20 and max(counts) - min(counts) <= 3
    assert routes(results[-1]) == {"geometric multigrid"}
    mu = [row["mu"] for row in results[-1].history]
    assert mu[-1] / mu[-2] < mu[-2] / mu[-3] < 1e-2  # superlinear


@pytest.mark.mpi
@pytest.mark.parametrize("smoothing", [True, False])
def test_quartic_cost_and_both_multipliers(smoothing):
    def problem():
        dl = ocp.lumped(dx)
        target = sin(7 * SpatialCoordinate(unit_square(16))[0])
        return poisson(
            unit_square(16),
            bounds=lambda y, u: ocp.Bounds(u, -2, 3),
            cost=lambda y, u, v: (y - target) ** 2 * dl + 1e-4 * (u**2 + u**4) * dl,
        )

    reference, result = (
        ocp.solve(problem()),
        ocp.solve(problem(), ocp.InteriorPoint(smoothing=smoothing)),
    )
    assert result.objective == pytest.approx(reference.objective, rel=1e-8)
    for side in ("lower", "upper"):
        ours, theirs = (r.multiplier(0, side) for r in (result, reference))
        assert smallest(ours) > 0 and errornorm(theirs, ours) < 1e-6 * norm(theirs)
    assert ("smoothed" in {row["kind"] for row in result.history}) == smoothing
