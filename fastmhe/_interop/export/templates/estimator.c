/* $name: $description, exported by fastmhe $version.
 *
 * Generated from the solver that Python runs: export it again rather than edit it. A function
 * unit__f is f in that source file. A struct is passed as its number, and `mem` is all the memory.
 */
#include "$name.h"
#include "${name}_support.h"

/* With this estimator's sizes in place, some of the solver's tests always give the same answer. */
#if defined(__clang__)
#pragma clang diagnostic ignored "-Wtautological-compare"
#endif

typedef ${name}_state Memory;
//if has_clock

#ifndef ${NAME}_CLOCK
#include <time.h>
#define ${NAME}_CLOCK() ((double)clock() / CLOCKS_PER_SEC)
#else
double ${NAME}_CLOCK(void);
#endif
//end

/* Where each array and variable lies in its pool. */
enum {
$places
};

$definitions

$interface
