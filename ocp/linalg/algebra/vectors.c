/* Sums over long vectors, without the temporary arrays that NumPy would fill. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

/* The sum of the magnitudes of the entries that are not `held`. */
int free_magnitudes(int64_t count, const double *values, const bool *held, double *sum) {
  double total = 0;
  for (int64_t i = 0; i < count; i++) total += fabs(values[i]) * !held[i];
  *sum = total;
  return 0;
}
