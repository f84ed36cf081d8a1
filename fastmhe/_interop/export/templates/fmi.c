/* The FMI 2.0 co-simulation interface of $name, exported by fastmhe $version.
 *
 * It declares the standard's types itself, so that it builds without the standard's headers.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "$name.h"

#if defined(FMI2_FUNCTION_PREFIX)
#define JOINED(prefix, name) prefix##name
#define PREFIXED(prefix, name) JOINED(prefix, name)
#define FMI(type, name) type PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined(_WIN32)
#define FMI(type, name) __declspec(dllexport) type fmi2##name
#elif defined(__GNUC__)
#define FMI(type, name) __attribute__((visibility("default"))) type fmi2##name
#else
#define FMI(type, name) type fmi2##name
#endif

typedef enum { FMI_OK, FMI_WARNING, FMI_DISCARD, FMI_ERROR } Status;
typedef unsigned Reference;
typedef struct {
    void (*log)(void *, const char *, Status, const char *, const char *, ...);
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, Status);
    void *environment;
} Callbacks;

enum { NX = ${NAME}_NX, NU = ${NAME}_NU, NY = ${NAME}_NY, NP = ${NAME}_NP, CO_SIMULATION = 1 };
/* The first value reference of each kind of real. */
enum { Y = 0, U = Y + NY, X = U + NU, X_STD = X + NX, P = X_STD + NX, P_STD = P + NP };
enum { REALS = P_STD + NP };

typedef struct {
    ${name}_state estimator;
    double reals[REALS], covariance[NX * NX], start;
    int64_t samples;
    int status;
} State;

typedef struct {
    State state;
    Callbacks callbacks;
    char name[128];
} Unit;

static Status say(const Unit *unit, Status status, const char *text) {
    const char *category = status == FMI_ERROR ? "logStatusError" : "logStatusWarning";
    if (unit->callbacks.log)
        unit->callbacks.log(unit->callbacks.environment, unit->name, status, category, "%s", text);
    return status;
}

static Status refuse(const Unit *unit) {
    return say(unit, FMI_ERROR, "This unit has no such variable or function.");
}

static void read_uncertainty(State *state) {
    ${name}_covariance(&state->estimator, state->covariance);
    for (int i = 0; i < NX; i++)
        state->reals[X_STD + i] = sqrt(fmax(state->covariance[i * NX + i], 0));
    ${name}_parameters(&state->estimator, state->reals + P, state->reals + P_STD);
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }

FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(Status, Reset)(Unit *unit) {
    static const double x0[] = {$x0};
    State *state = &unit->state;
    memset(state, 0, sizeof *state);
    ${name}_init(&state->estimator);
    for (int i = 0; i < NY; i++) state->reals[Y + i] = NAN;
    memcpy(state->reals + X, x0, sizeof x0);
    read_uncertainty(state);
    return FMI_OK;
}

FMI(Unit *, Instantiate)(const char *name, int kind, const char *guid, const char *resources,
                         const Callbacks *callbacks, int visible, int logging) {
    Unit *unit = callbacks && name && guid ? calloc(1, sizeof *unit) : NULL;
    (void)resources, (void)visible, (void)logging;
    if (!unit) return NULL;
    unit->callbacks = *callbacks;
    for (size_t i = 0; name[i] && i + 1 < sizeof unit->name; i++) unit->name[i] = name[i];
    if (kind != CO_SIMULATION || strcmp(guid, "$guid")) {
        say(unit, FMI_ERROR, "This is a co-simulation unit, and its GUID is $guid.");
        free(unit);
        return NULL;
    }
#if defined(FMI2_FUNCTION_PREFIX)
    PREFIXED(FMI2_FUNCTION_PREFIX, fmi2Reset)(unit);
#else
    fmi2Reset(unit);
#endif
    return unit;
}

FMI(void, FreeInstance)(Unit *unit) { free(unit); }

FMI(Status, SetupExperiment)(Unit *unit, int has_tolerance, double tolerance, double start,
                             int has_stop, double stop) {
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    unit->state.start = start;
    return FMI_OK;
}

/* Takes the samples that fall in [now, now + length). A reading is used once, by the first. */
FMI(Status, DoStep)(Unit *unit, double now, double length, int is_final) {
    State *state = &unit->state;
    const double end = now + length - 1e-3 * fmin(length, ${NAME}_DT);
    double y[NY];
    Status result = FMI_OK;
    (void)is_final;
    if (!(length > 0 && isfinite(end))) return say(unit, FMI_ERROR, "A step must be positive.");
    memcpy(y, state->reals + Y, sizeof y);
    for (int taken = 0; state->start + (double)state->samples * ${NAME}_DT < end; taken++) {
        const char *notice;
        int status = ${name}_update(&state->estimator, y, state->reals + U, state->reals + X);
        if (status < 0) return say(unit, FMI_ERROR, ${name}_status_text(status));
        if (!${NAME}_IS_OK(status)) result = say(unit, FMI_WARNING, ${name}_status_text(status));
        while ((notice = ${name}_notice(&state->estimator)) != NULL)
            result = say(unit, FMI_WARNING, notice);
        if (!taken || status > state->status) state->status = status;
        read_uncertainty(state);
        ${name}_predict(&state->estimator, state->reals + U);
        state->samples++;
        for (int i = 0; i < NY; i++) y[i] = NAN;
    }
    return result;
}

FMI(Status, GetReal)(Unit *unit, const Reference *which, size_t count, double *values) {
    for (size_t i = 0; i < count; i++) {
        if (which[i] >= REALS) return refuse(unit);
        values[i] = unit->state.reals[which[i]];
    }
    return FMI_OK;
}

FMI(Status, SetReal)(Unit *unit, const Reference *which, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) {
        int refusal = 0;
        if (which[i] >= REALS) return refuse(unit);
        if (which[i] >= X)
            refusal = ${name}_set_parameter(&unit->state.estimator, (int)which[i] - P, values[i]);
        if (refusal) return say(unit, FMI_ERROR, ${name}_status_text(refusal));
        unit->state.reals[which[i]] = values[i];
    }
    return FMI_OK;
}

FMI(Status, GetInteger)(Unit *unit, const Reference *which, size_t count, int *values) {
    for (size_t i = 0; i < count; i++) {
        if (which[i]) return refuse(unit);
        values[i] = unit->state.status;
    }
    return FMI_OK;
}

FMI(Status, GetBoolean)(Unit *unit, const Reference *which, size_t count, int *values) {
    for (size_t i = 0; i < count; i++) {
        if (which[i]) return refuse(unit);
        values[i] = ${NAME}_IS_OK(unit->state.status);
    }
    return FMI_OK;
}

FMI(Status, GetFMUstate)(Unit *unit, State **copy) {
    if (!*copy && (*copy = malloc(sizeof **copy)) == NULL)
        return say(unit, FMI_ERROR, "There is no memory for a copy of the state.");
    **copy = unit->state;
    return FMI_OK;
}

FMI(Status, SetFMUstate)(Unit *unit, const State *copy) {
    unit->state = *copy;
    return FMI_OK;
}

FMI(Status, FreeFMUstate)(Unit *unit, State **copy) {
    (void)unit;
    if (copy) free(*copy), *copy = NULL;
    return FMI_OK;
}

/* The standard asks for the rest, which have nothing to do here. */
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define ACCESS(name, Item) \
    FMI(Status, name)(Unit * unit, const Reference *which, size_t count, Item *values) { \
        return count ? refuse(unit) : FMI_OK; \
    }
#define INQUIRY(name, Item) \
    FMI(Status, name)(Unit * unit, int kind, Item *value) { return FMI_DISCARD; }

ACCESS(GetString, const char *)
ACCESS(SetInteger, const int)
ACCESS(SetBoolean, const int)
ACCESS(SetString, const char *const)
INQUIRY(GetStatus, Status)
INQUIRY(GetRealStatus, double)
INQUIRY(GetIntegerStatus, int)
INQUIRY(GetBooleanStatus, int)
INQUIRY(GetStringStatus, const char *)
FMI(Status, SetDebugLogging)(Unit *unit, int on, size_t count, const char *const *names) { return FMI_OK; }
FMI(Status, EnterInitializationMode)(Unit *unit) { return FMI_OK; }
FMI(Status, ExitInitializationMode)(Unit *unit) { return FMI_OK; }
FMI(Status, Terminate)(Unit *unit) { return FMI_OK; }
FMI(Status, CancelStep)(Unit *unit) { return refuse(unit); }
FMI(Status, SerializedFMUstateSize)(Unit *unit, State *copy, size_t *size) { return refuse(unit); }
FMI(Status, SerializeFMUstate)(Unit *unit, State *copy, char *bytes, size_t size) { return refuse(unit); }
FMI(Status, DeSerializeFMUstate)(Unit *unit, const char *bytes, size_t size, State **copy) {
    return refuse(unit);
}
FMI(Status, GetDirectionalDerivative)(Unit *unit, const Reference *unknown, size_t unknowns,
                                      const Reference *known, size_t knowns, const double *seed,
                                      double *result) {
    return refuse(unit);
}
FMI(Status, SetRealInputDerivatives)(Unit *unit, const Reference *which, size_t count,
                                     const int *orders, const double *values) {
    return refuse(unit);
}
FMI(Status, GetRealOutputDerivatives)(Unit *unit, const Reference *which, size_t count,
                                      const int *orders, double *values) {
    return refuse(unit);
}
