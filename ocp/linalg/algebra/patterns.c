/* Room for the entries of a finite-element matrix. */

#include <petscsys.h>

/* For each of the `rows` row nodes: how many column nodes share a cell with it. A cell's row
   nodes are `m` entries of `rmap`, and its column nodes `n` entries of `cmap`. */
PetscErrorCode count_neighbours(int64_t cells, int64_t m, int64_t n, int64_t rows, int64_t columns,
                                const PetscInt *rmap, const PetscInt *cmap, PetscInt *count) {
  PetscInt *end, *around, *seen;
  PetscCall(PetscCalloc3(rows + 1, &end, cells * m, &around, columns, &seen));
  for (int64_t k = 0; k < cells * m; k++) end[rmap[k] + 1]++;
  for (int64_t row = 0; row < rows; row++) end[row + 1] += end[row];
  for (int64_t cell = 0; cell < cells; cell++)
    for (int64_t k = 0; k < m; k++) around[end[rmap[cell * m + k]]++] = cell;
  for (PetscInt row = 0, k = 0; row < rows; row++) {
    PetscInt found = 0;
    for (; k < end[row]; k++)
      for (const PetscInt *c = cmap + around[k] * n, *last = c + n; c < last; c++)
        found += seen[*c] != row + 1, seen[*c] = row + 1;
    count[row] = found;
  }
  return PetscFree3(end, around, seen);
}
