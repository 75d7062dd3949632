/* American puts on a Cox-Ross-Rubinstein tree: threads over options, exercise values precomputed. */

#include <math.h>
#include <stdlib.h>

static void step(int nodes, double *restrict values, const double *restrict exercise, double up,
                 double down) {
    for (int j = 0; j < nodes; j++)
        values[j] = fmax(exercise[j], up * values[j + 1] + down * values[j]);
}

void american_puts(int count, int steps, double spot, const double *strike, const double *maturity,
                   const double *vol, const double *rate, const double *yield, double *prices) {
#pragma omp parallel
    {
        double *values = malloc(3 * (steps + 1) * sizeof(double));
        /* Stages an even and an odd number of steps from maturity use alternate price levels. */
        double *exercise[2] = {values + steps + 1, values + 2 * (steps + 1)};
#pragma omp for schedule(dynamic, 16)
        for (int k = 0; k < count; k++) {
            double dt = maturity[k] / steps, move = vol[k] * sqrt(dt), u = exp(move);
            double p = (exp((rate[k] - yield[k]) * dt) - 1 / u) / (u - 1 / u);
            double discount = exp(-rate[k] * dt);
            for (int j = 0; j <= steps; j++) {
                double price = spot * exp((2 * j - steps) * move);
                exercise[0][j] = strike[k] - price;
                exercise[1][j] = strike[k] - price * u;
                values[j] = fmax(exercise[0][j], 0);
            }
            for (int back = 1; back <= steps; back++)
                step(steps - back + 1, values, exercise[back % 2] + back / 2, discount * p,
                     discount * (1 - p));
            prices[k] = values[0];
        }
        free(values);
    }
}
