/* The least program around an estimator, for its size. */
#include "estimator.h"

static estimator_state state;
double y[ESTIMATOR_NY], x[ESTIMATOR_NX];

int main(void) {
    estimator_init(&state);
    for (;;) estimator_update(&state, y, 0, x), estimator_predict(&state, 0);
}
