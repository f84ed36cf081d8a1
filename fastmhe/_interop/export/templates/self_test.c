/* Replays a log through $name, exported by fastmhe $version, against Python's answers. */
#include <math.h>
#include <stdio.h>

#include "../$name.h"

enum { NX = ${NAME}_NX, NU = ${NAME}_NU, NY = ${NAME}_NY, NP = ${NAME}_NP, ESTIMATED = $count };
enum { SAMPLES = $samples, N = NX + ESTIMATED, WIDTH = NY + NU + 2 + 2 * N };

/* For each sample: y, u, dt and the status, then the states and the estimated parameters, and then
 * their deviations. */
$log

static const int estimated[] = {$estimated};
static ${name}_state state;
static double x[NX], P[NX * NX], p[NP + 1], deviation[NP + 1];

int main(void) {
    double worst = 0;
    int failures = 0;
    ${name}_init(&state);
    for (int k = 0; k < SAMPLES; k++) {
        const double *y = replay + k * WIDTH, *u = y + NY, *expected = u + NU + 2;
        int status = ${name}_update(&state, y, u, x), agrees = status == (int)u[NU + 1];
        ${name}_covariance(&state, P);
        ${name}_parameters(&state, p, deviation);
        for (int i = 0; i < N; i++) {
            double value = i < NX ? x[i] : p[estimated[i - NX]];
            double spread = i < NX ? sqrt(fmax(P[i * NX + i], 0)) : deviation[estimated[i - NX]];
            /* A state that is known exactly still has its rounding error. */
            double unit = expected[N + i] + $rounding * fabs(expected[i]) + 1e-300;
            double error = fmax(fabs(value - expected[i]), fabs(spread - expected[N + i])) / unit;
            agrees = agrees && error <= $tolerance && isfinite(value + spread);
            worst = fmax(worst, error);
        }
        if (!agrees && !failures++)
            printf("Sample %d is the first to differ. Its status is %d, and Python's %d.\n", k,
                   status, (int)u[NU + 1]);
        failures += ${name}_predict_dt(&state, u, u[NU]) != 0;
    }
    printf("%s: %d samples, which differ from Python by at most %.1e deviations.\n",
           failures ? "FAILED" : "Passed", (int)SAMPLES, worst);
    return failures != 0;
}
