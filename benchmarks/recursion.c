/* Figure 3 of Kaut and Wallace (2003): an American call on the worse of two assets, by post-order
   recursion over one repeated subtree. */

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
