/* What acados needs from C: its plan, its function objects, and a loop with no Python between
   solves, which would push acados out of the caches. */
#include <stdlib.h>
#include <string.h>

#include "acados_c/external_function_interface.h"
#include "acados_c/ocp_nlp_interface.h"

/* Failures in a row that end a run. A setting that has diverged takes seconds per sample. */
#define LOST_AFTER 6

typedef external_function_param_casadi model_function;

ocp_nlp_plan_t *make_plan(int N, int real_time, int linear_cost, const char *qp)
{
    ocp_nlp_plan_t *plan = ocp_nlp_plan_create(N);
    plan->nlp_solver = real_time ? SQP_RTI : SQP;
    plan->regularization = NO_REGULARIZE;
    plan->ocp_qp_solver_plan.qp_solver = !strcmp(qp, "qpOASES")       ? FULL_CONDENSING_QPOASES
                                         : !strcmp(qp, "dense HPIPM") ? FULL_CONDENSING_HPIPM
                                                                      : PARTIAL_CONDENSING_HPIPM;
    for (int i = 0; i <= N; i++) {
        plan->nlp_cost[i] = linear_cost ? LINEAR_LS : NONLINEAR_LS;
        plan->nlp_constraints[i] = BGH;
    }
    for (int i = 0; i < N; i++) {
        plan->nlp_dynamics[i] = DISCRETE_MODEL;
        plan->sim_solver_plan[i].sim_solver = INVALID_SIM_SOLVER;
    }
    return plan;
}

ocp_nlp_config *make_config(ocp_nlp_plan_t *plan) { return ocp_nlp_config_create(*plan); }

/* `entries` are the six entry points of a function that CasADi generated. */
model_function *make_function(void **entries, int parameters)
{
    model_function *function = calloc(1, sizeof *function);
    function->casadi_fun = entries[0];
    function->casadi_work = entries[1];
    function->casadi_sparsity_in = entries[2];
    function->casadi_sparsity_out = entries[3];
    function->casadi_n_in = entries[4];
    function->casadi_n_out = entries[5];
    external_function_param_casadi_create(function, parameters);
    return function;
}

void free_function(model_function *function)
{
    external_function_param_casadi_free(function);
    free(function);
}

static void shift(ocp_nlp_solver *solver, ocp_nlp_out *out, const char *field, int last)
{
    ocp_nlp_dims *dims = solver->dims;
    double values[2 * dims->nv[0]];
    for (int i = 0; i < last; i++) {
        ocp_nlp_out_get(solver->config, dims, out, i + 1, field, values);
        ocp_nlp_out_set(solver->config, dims, out, i, field, values);
    }
}

/* Drop the oldest sample, and predict the newest without noise. */
static void warm_start(ocp_nlp_solver *solver, ocp_nlp_out *out, model_function *newest)
{
    ocp_nlp_dims *dims = solver->dims;
    int N = dims->N, nx = dims->nx[0], nw = dims->nu[0];
    double x[nx], following[nx], zeros[nx + nw];
    ext_fun_arg_t kinds[] = {COLMAJ, COLMAJ};
    memset(zeros, 0, sizeof zeros);
    ocp_nlp_out_get(solver->config, dims, out, N, "x", x);
    newest->evaluate(newest, kinds, (void *[]){x, zeros}, kinds, (void *[]){following});
    shift(solver, out, "x", N);
    shift(solver, out, "u", N - 1);
    shift(solver, out, "pi", N - 1);
    shift(solver, out, "lam", N - 1);
    shift(solver, out, "t", N - 1);
    ocp_nlp_out_set(solver->config, dims, out, N, "x", following);
    ocp_nlp_out_set(solver->config, dims, out, N - 1, "u", zeros);
    ocp_nlp_out_set(solver->config, dims, out, N - 1, "pi", zeros);
}

/* The residuals are (output, noise, state) at the first stage, (output, noise) up to the last,
   and the output alone there. The state's target is the mean of the arrival cost. */
static void set_targets(ocp_nlp_solver *solver, ocp_nlp_in *in, ocp_nlp_out *out, const double *Y,
                        int ny)
{
    ocp_nlp_dims *dims = solver->dims;
    int nx = dims->nx[0], nw = dims->nu[0];
    double target[ny + nw + nx];
    memset(target, 0, sizeof target);
    ocp_nlp_out_get(solver->config, dims, out, 0, "x", target + ny + nw);
    for (int i = 0; i <= dims->N; i++) {
        memcpy(target, Y + i * ny, ny * sizeof *Y);
        ocp_nlp_cost_model_set(solver->config, dims, in, i, "yref", target);
    }
}

static double timed_solve(ocp_nlp_solver *solver, ocp_nlp_in *in, ocp_nlp_out *out, int *status)
{
    double seconds;
    *status = ocp_nlp_solve(solver, in, out);
    ocp_nlp_get(solver->config, solver, "time_tot", &seconds);
    return seconds;
}

/* `dynamics` holds `kinds` rows of N functions, the plain map first. With `feedback`, a real-time
   iteration is split into its two phases and the second alone is timed. */
void run_log(ocp_nlp_solver *solver, ocp_nlp_in *in, ocp_nlp_out *out, model_function **dynamics,
             int kinds, int feedback, int slides, double *Y, int ny, double *U, int nu,
             double *estimates, double *seconds, int *iterations, int *statuses)
{
    ocp_nlp_dims *dims = solver->dims;
    int N = dims->N;
    for (int k = 0, failures = 0; k < slides && failures < LOST_AFTER; k++) {
        for (int i = 0; i < kinds * N; i++)
            dynamics[i]->set_param(dynamics[i], U + (k + 1 + i % N) * nu);
        warm_start(solver, out, dynamics[N - 1]);
        set_targets(solver, in, out, Y + (k + 1) * ny, ny);
        if (feedback) {
            ocp_nlp_solver_opts_set(solver->config, solver->opts, "rti_phase", &(int){1});
            timed_solve(solver, in, out, statuses + k);
            ocp_nlp_solver_opts_set(solver->config, solver->opts, "rti_phase", &(int){2});
        }
        seconds[k] = timed_solve(solver, in, out, statuses + k);
        ocp_nlp_get(solver->config, solver, "sqp_iter", iterations + k);
        ocp_nlp_out_get(solver->config, dims, out, N, "x", estimates + k * dims->nx[0]);
        failures = statuses[k] ? failures + 1 : 0;
    }
}
