void ${name}_init(${name}_state *mem) {
    memset(mem, 0, sizeof *mem);
$first_contents
}
//if restarts_anywhere

int ${name}_init_at(${name}_state *mem, const double *x0) {
    for (int i = 0; i < ${NAME}_NX; i++)
        if (!isfinite(x0[i])) return ${NAME}_BAD_VALUE;
    ${name}_init(mem);
    copy_double(x0, $initial_mean, ${NAME}_NX);
    return (int)$reset;
}
//end

static int enter(Memory *mem, Size verbs, const double *y, const double *u, double dt, double *x) {
    return (int)$checked_call;
}

int ${name}_update(${name}_state *mem, const double *y, const double *u, double *x) {
    return enter(mem, $updates, y, u, NAN, x);
}

int ${name}_predict(${name}_state *mem, const double *u) {
    return ${name}_predict_dt(mem, u, ${NAME}_DT);
}

int ${name}_predict_dt(${name}_state *mem, const double *u, double dt) {
    double x[${NAME}_NX];
    if (isnan(dt)) return ${NAME}_BAD_DT;
    /* A difference of two times is seldom exact. */
    if ($is_discrete && fabs(dt - ${NAME}_DT) <= $dt_tolerance * ${NAME}_DT) dt = ${NAME}_DT;
    return enter(mem, $predicts, NULL, u, dt, x);
}

void ${name}_covariance(const ${name}_state *mem, double *P) {
    for (int i = 0; i < ${NAME}_NX; i++)
        copy_double($P + i * $n, P + i * ${NAME}_NX, ${NAME}_NX);
}

/* The parameter behind each entry that follows the states, and a last one to end the list. */
static const int estimated[] = {$estimated};

void ${name}_parameters(const ${name}_state *mem, double *p, double *deviation) {
    for (int i = 0; i < ${NAME}_NP; i++) {
        p[i] = $known[${NAME}_NU + i];
        if (deviation) deviation[i] = 0;
    }
    for (int i = 0; estimated[i] >= 0; i++) {
        p[estimated[i]] = $x[${NAME}_NX + i];
        if (deviation) deviation[estimated[i]] = sqrt($P[(${NAME}_NX + i) * ($n + 1)]);
    }
}

int ${name}_set_parameter(${name}_state *mem, int index, double value) {
    if (index < 0 || index >= $settable) return ${NAME}_BAD_INDEX;
    for (int i = 0; estimated[i] >= 0; i++)
        if (estimated[i] == index) return ${NAME}_BAD_INDEX;
    if (!isfinite(value)) return ${NAME}_BAD_VALUE;
    $known[${NAME}_NU + index] = value;
    if (!$updated) $newest_known[${NAME}_NU + index] = value;
    return 0;
}

/* A row of -1 has no room for a bound. */
static int set_row(Memory *mem, int row, double lower, double upper, int is_state) {
    if (!(lower <= upper && lower < HUGE_VAL && upper > -HUGE_VAL)) return ${NAME}_BAD_VALUE;
    if (row < 0) return isinf(lower) && isinf(upper) ? 0 : ${NAME}_NO_ROOM;
$set_row
    return 0;
}

int ${name}_set_x_bounds(${name}_state *mem, int index, double lower, double upper) {
    static const int rows[] = {$x_rows};
    if (index < 0 || index >= ${NAME}_NX) return ${NAME}_BAD_INDEX;
    return set_row(mem, rows[index], lower, upper, 1);
}

int ${name}_set_w_bounds(${name}_state *mem, int index, double lower, double upper) {
    static const int rows[] = {$w_rows};
    if (index < 0 || index >= ${NAME}_NW) return ${NAME}_BAD_INDEX;
    return set_row(mem, rows[index], lower, upper, 0);
}

int ${name}_set_v_bounds(${name}_state *mem, int index, double lower, double upper) {
    static const int rows[] = {$v_rows};
    if (index < 0 || index >= ${NAME}_NY) return ${NAME}_BAD_INDEX;
    return set_row(mem, rows[index], -upper, -lower, 0); /* the row holds h - y */
}

const char *${name}_status_text(int status) {
    switch (status) {
$status_texts
    default: return "Not a status.";
    }
}

const char *${name}_notice(${name}_state *mem) {
    for (int notice = 0; notice < $notices; notice++) {
        if (!($pending >> notice & 1)) continue;
        $pending &= ~((int64_t)1 << notice);
        switch (notice) {
$notice_texts
        }
    }
    return NULL;
}

const char *${name}_state_name(int index) {
    switch (index) {
$state_names
    default: return NULL;
    }
}

const char *${name}_input_name(int index) {
    switch (index) {
$input_names
    default: return NULL;
    }
}

const char *${name}_output_name(int index) {
    switch (index) {
$output_names
    default: return NULL;
    }
}
