/* Figure 3 of Kaut and Wallace (2003): an American call on the worse of two assets, by post-order
   recursion over one repeated subtree. */

#include <math.h>

typedef struct {
    int branches;
    const double *growth; /* (branches, 2) */
    const double *weights; /* probabilities times the discount factor of one period */
    double strike;
} Tree;

static inline double payoff(const Tree *tree, double first, double second) {
    double gain = (first < second ? first : second) - tree->strike;
    return gain > 0 ? gain : 0;
}

static double value(const Tree *tree, int periods, double first, double second) {
    double now = payoff(tree, first, second), held = 0;
    if (periods == 0) return now;
    for (int b = 0; b < tree->branches; b++)
        held += tree->weights[b] * value(tree, periods - 1, first * tree->growth[2 * b],
                                         second * tree->growth[2 * b + 1]);
    return now > held ? now : held;
}

double american_min_call(int periods, int branches, const double *growth, const double *weights,
                         double spot, double strike) {
    Tree tree = {branches, growth, weights, strike};
    return value(&tree, periods, spot, spot);
}

/* An American call on the average so far of the two assets' mean price, with autocorrelated returns.
   `scores` are the standardised returns, and `y` those that led to the node. */

typedef struct {
    int branches, periods;
    const double *scores, *probs, *mean, *std;
    double rho, rest, strike;
} Dependent;

static double asian(const Dependent *t, int stage, double s0, double s1, double y0, double y1,
                    double sum, const double *inverse) {
    double gain = sum * inverse[stage] - t->strike, held = 0;
    if (stage == t->periods) return gain > 0 ? gain : 0;
    double rest = stage ? t->rest : 1;
    for (int b = 0; b < t->branches; b++) {
        double z0 = t->rho * y0 + rest * t->scores[2 * b];
        double z1 = t->rho * y1 + rest * t->scores[2 * b + 1];
        double n0 = s0 * (1 + t->mean[0] + t->std[0] * z0);
        double n1 = s1 * (1 + t->mean[1] + t->std[1] * z1);
        held += t->probs[b] * asian(t, stage + 1, n0, n1, z0, z1, sum + (n0 + n1) / 2, inverse);
    }
    return gain > held ? gain : held;
}

double american_asian(int periods, int branches, const double *scores, const double *probs,
                      const double *mean, const double *std, double rho, double spot) {
    Dependent tree = {branches, periods, scores, probs, mean, std, rho, sqrt(1 - rho * rho), spot};
    double inverse[64] = {0};
    for (int stage = 1; stage <= periods; stage++) inverse[stage] = 1.0 / stage;
    return asian(&tree, 0, spot, spot, 0, 0, 0, inverse);
}
