"""The obstacle of least drag, against L-BFGS: python benchmarks/shapes.py [--n 10 20]

The peer takes firedrake.adjoint's shape derivative, and runs L-BFGS in H¹ on the shapes that have
the right area and centre. It gets ocp's term for the mesh's quality, without which a cell
collapses on the way, and stops once its cost is within 1e-6 of ocp's.
Times are the process's CPU time with compiled kernels, without making the mesh.
"""

import argparse
import os
import sys
import time

os.environ["OMP_NUM_THREADS"] = "1"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, nargs="+", default=[10, 20])
SAME_COST = 1e-6
MEMORY, MOST_STEPS = 20, 300
DIRECT = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
DIRECT["pc_factor_mat_solver_type"] = "mumps"


class Drag:
    """Functions of the array of the mesh's coordinates."""

    def __init__(self, problem):
        import firedrake as fd
        import firedrake.adjoint
        import pyadjoint as adjoint

        forms = problem.shaped.declared
        self.mesh, space = forms.mesh, forms.mesh.coordinates.function_space()
        self.origin = self.mesh.coordinates.copy(deepcopy=True)
        self.move = fd.Function(space)
        adjoint.continue_annotation()
        with adjoint.set_working_tape():
            self.mesh.coordinates.assign(self.origin + self.move)
            fd.solve(forms.pde == 0, forms.state, forms.bcs, solver_parameters=DIRECT)
            cost = fd.assemble(forms.cost)
            self.reduced = adjoint.ReducedFunctional(cost, adjoint.Control(self.move))
        adjoint.pause_annotation()
        self.shape, self.quality = problem.shaped.shape, problem.shaped.quality
        self.slope = fd.derivative(self.quality, self.shape)
        self.moments = [(c.form, c.lower) for c in forms.constraints]
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        h1 = (fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u, v)) * fd.dx
        self.held = fd.DirichletBC(space, 0, (1, 2, 3))
        self.riesz = fd.PETSc.KSP().create()  # a LinearSolver would follow the moving mesh
        self.riesz.setOperators(fd.assemble(h1, bcs=self.held, mat_type="aij").petscmat)
        self.riesz.setType("preonly")
        self.riesz.pc.setType("lu")

    def primal(self, dual):
        right, solution = self.riesz.getOperators()[0].createVecs()
        right.array[:] = dual
        right.array.reshape(-1, 2)[self.held.nodes] = 0
        self.riesz.solve(right, solution)
        return solution.array.copy()

    def _place(self, d):
        self.mesh.coordinates.dat.data[:] = self.origin.dat.data_ro + d.reshape(-1, 2)

    def is_valid(self, d, trial):
        """Whether each cell keeps half its area in the step. Otherwise one soon collapses."""
        import numpy as np

        cells, origin = self.origin.function_space().cell_node_list, self.origin.dat.data_ro
        before, after = (
            np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])
            for x in (origin + d.reshape(-1, 2), origin + trial.reshape(-1, 2))
        )
        return (after / before > 0.5).all()

    def misfits(self, d):
        import firedrake as fd

        self._place(d)
        return [fd.assemble(form) - value for form, value in self.moments]

    def normals(self, d):
        import firedrake as fd

        self._place(d)
        x = fd.SpatialCoordinate(self.mesh)
        return [fd.assemble(fd.derivative(f, x)).dat.data_ro.ravel() for f, _ in self.moments]

    def __call__(self, d):
        import firedrake as fd

        self.move.dat.data[:] = self.shape.dat.data[:] = d.reshape(-1, 2)
        drag = float(self.reduced(self.move))
        self._place(0 * d)
        return drag + fd.assemble(self.quality)

    def derivative(self):
        import firedrake as fd

        of_drag = self.reduced.derivative().dat.data_ro.ravel().copy()
        self._place(0 * of_drag)
        return of_drag + fd.assemble(self.slope).dat.data_ro.ravel()


def lbfgs(drag, goal):
    """The number of steps and the last cost."""
    import numpy as np

    d, pairs, last = np.zeros(drag.origin.dat.data_ro.size), [], None
    cost = drag(d)
    for step in range(MOST_STEPS):
        if cost <= goal:
            break
        g = drag.derivative()
        normals = np.array(drag.normals(d))
        lifted = np.array([drag.primal(normal) for normal in normals])
        restoring = np.linalg.solve(normals @ lifted.T, lifted).T
        g -= normals.T @ (restoring.T @ g)
        if last and (s := d - last[0]) @ (y := g - last[1]) > 0:
            pairs = [*pairs[-MEMORY + 1 :], (s, y)]
        last, q, factors = (d, g), g.copy(), []
        for s, y in reversed(pairs):
            factors.append(s @ q / (s @ y))
            q -= factors[-1] * y
        r = drag.primal(q)
        if pairs:
            s, y = pairs[-1]
            r *= s @ y / (y @ drag.primal(y))
        else:
            r *= 0.05 / np.abs(r).max()  # a tenth of the obstacle's radius
        for (s, y), factor in zip(pairs, reversed(factors), strict=True):
            r += (factor - y @ r / (s @ y)) * s
        r -= restoring @ (normals @ r)
        for length in 0.5 ** np.arange(20):
            trial = d - length * r
            if not drag.is_valid(d, trial):
                continue
            for _ in range(8):
                if np.abs(misfits := drag.misfits(trial)).max() < 1e-8:
                    break
                trial = trial - restoring @ misfits
            else:
                continue
            if (new := drag(trial)) <= cost - 1e-4 * length * g @ r:
                break
        else:
            return step, cost
        d, cost = trial, new
    return step, cost


def main(sizes):
    import ocp
    from ocp.io.problem_file import ProblemFile

    file = ProblemFile("obstacle")
    for compiled, n in enumerate([10, *sizes]):
        problem, start = file.problem(file.mesh(n), {}), time.process_time()
        result = ocp.solve(problem)
        ours = time.process_time() - start
        goal, start = result.objective + result._quality, time.process_time()
        steps, cost = lbfgs(Drag(problem), goal * (1 + SAME_COST))
        theirs = time.process_time() - start
        if compiled:
            print(
                f"n = {n}: ocp {goal:.7f} in {result.iterations} steps, {ours:.1f} s; "
                f"L-BFGS {cost:.7f} in {steps} steps, {theirs:.1f} s; ratio {theirs / ours:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would read them
    main(arguments.n)
