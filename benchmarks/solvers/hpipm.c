/* HPIPM's solve under a clock finer than its own, with no Python between the repeats. */
#include <time.h>

#include "hpipm_d_ocp_qp_ipm.h"

void timed_solves(struct d_ocp_qp *qp, struct d_ocp_qp_sol *solution,
                  struct d_ocp_qp_ipm_arg *settings, struct d_ocp_qp_ipm_ws *workspace,
                  int repeats, double *seconds)
{
    for (int i = 0; i < repeats; i++) {
        struct timespec start, end;
        clock_gettime(CLOCK_MONOTONIC, &start);
        d_ocp_qp_ipm_solve(qp, solution, settings, workspace);
        clock_gettime(CLOCK_MONOTONIC, &end);
        seconds[i] = (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec);
    }
}
