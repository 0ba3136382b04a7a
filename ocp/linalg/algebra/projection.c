/* Projected Gauss-Seidel near the edge of an active set. Parts comes from entries.c. */

#include <stdbool.h>

/* List the rows within `layers` steps of an edge between free and held ones, or of another rank. */
static PetscInt near_edge(const Parts *p, const bool *free, int64_t layers, bool *listed,
                          PetscInt *list) {
  const PetscInt *i = p->i[0], *j = p->j[0];
  PetscInt n = 0;
  for (PetscInt row = 0; row < p->rows; row++) {
    bool edge = p->count > 1 && p->i[1][row] < p->i[1][row + 1];
    for (PetscInt k = i[row]; k < i[row + 1]; k++) edge |= free[j[k]] != free[row];
    if (edge) listed[row] = true, list[n++] = row;
  }
  for (PetscInt next = 0; layers--;)
    for (PetscInt end = n; next < end; next++)
      for (PetscInt k = i[list[next]]; k < i[list[next] + 1]; k++)
        if (!listed[j[k]]) listed[j[k]] = true, list[n++] = j[k];
  return n;
}

/* Lower  slope'(v - start) + (v - start)' L (v - start) / 2 + l1'|v|  within the bounds, in those
   rows. L has the rows of `mat`, scaled to have the given diagonal. The sweeps end once one moves
   the share `rtol` of what the first did. */
PetscErrorCode project_near_edge(Mat mat, int64_t layers, int64_t sweeps, double rtol,
                                 const bool *free, const double *diagonal, const double *slope,
                                 const double *l1, const double *lower, const double *upper,
                                 const double *start, double *v) {
  Parts p;
  bool *listed;
  PetscInt *list;
  PetscCall(parts(mat, &p));
  PetscCall(PetscCalloc2(p.rows, &listed, p.rows, &list));
  PetscInt n = near_edge(&p, free, layers, listed, list);
  for (double first = -1, moved = 0; sweeps-- && moved > rtol * rtol * first;) {
    moved = 0;
    for (const PetscInt *next = list; next < list + n; next++) {
      PetscInt row = *next;
      double sum = 0, own = 0;
      for (PetscInt k = p.i[0][row]; k < p.i[0][row + 1]; k++) {
        PetscInt column = p.j[0][k];
        sum += p.v[0][k] * (v[column] - start[column]);
        if (column == row) own = p.v[0][k];
      }
      if (!(diagonal[row] > 0)) continue;
      double best = v[row] - slope[row] / diagonal[row] - sum / own;
      best = copysign(fmax(fabs(best) - l1[row] / diagonal[row], 0), best);
      best = fmin(fmax(best, lower[row]), upper[row]);
      moved += diagonal[row] * (best - v[row]) * (best - v[row]);
      v[row] = best;
    }
    if (first < 0) first = moved;
  }
  return PetscFree2(listed, list);
}
