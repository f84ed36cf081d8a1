/* $name: $description, exported by fastmhe $version. README.md says how to use it. */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_NX $nx /* states */
#define ${NAME}_NU $nu /* inputs */
#define ${NAME}_NY $ny /* outputs */
#define ${NAME}_NW $nw /* noises */
#define ${NAME}_NP $np /* parameters, with one for each number in an array */
#define ${NAME}_DT $dt

$indices

/* How a sample ended. Whatever the status, the estimate is finite. */
$statuses
#define ${NAME}_IS_OK(status) ((unsigned)(status) <= $last_ok)

/* Why a call was refused. It then changes no estimate. */
$refusals

/* All the memory. It holds no pointer, so a copy of it is an estimator too. */
typedef struct {
$pools
} ${name}_state;

/* Starts from the exported x0 and P0. Call it first, and again to start afresh. */
void ${name}_init(${name}_state *state);
//if restarts_anywhere

/* The same, from another x0. */
int ${name}_init_at(${name}_state *state, const double *x0);
//end

/* Takes this sample's measurement, in which NaN is a missing value, and writes the estimate to x.
 * A u of NULL holds the last input. Returns the status, or a refusal. */
int ${name}_update(${name}_state *state, const double *y, const double *u, double *x);

/* Moves on to the next sample under the input u. Returns 0, or a refusal. */
int ${name}_predict(${name}_state *state, const double *u);

/* The same, over a step of dt. A discrete model takes only its own dt, or 0. */
int ${name}_predict_dt(${name}_state *state, const double *u, double dt);

/* Writes the last estimate's covariance, which has NX by NX entries. */
void ${name}_covariance(const ${name}_state *state, double *P);

/* Writes the NP parameters, of which the estimated ones are those of the last estimate.
 * Unless it is NULL, `deviation` gets their standard deviations. */
void ${name}_parameters(const ${name}_state *state, double *p, double *deviation);

/* Changes a fixed parameter from now on. Returns 0, or a refusal. */
int ${name}_set_parameter(${name}_state *state, int index, double value);

/* Change the bounds of one state, noise or measurement error from now on. An infinity lifts a side.
 * Only what had a bound at export has room for one. Each returns 0, or a refusal. */
int ${name}_set_x_bounds(${name}_state *state, int index, double lower, double upper);
int ${name}_set_w_bounds(${name}_state *state, int index, double lower, double upper);
int ${name}_set_v_bounds(${name}_state *state, int index, double lower, double upper);

/* One sentence on a status or a refusal. */
const char *${name}_status_text(int status);

/* Something that a status cannot say, each at most once, or NULL. Python warns of these. */
const char *${name}_notice(${name}_state *state);

/* The model's names in UTF-8, or NULL for an index that it does not have. */
const char *${name}_state_name(int index);
const char *${name}_input_name(int index);
const char *${name}_output_name(int index);

#ifdef __cplusplus
}
#endif

#endif
