# The Python face of the solver: memory sized once, and the addresses of the routines.

ROUTINES = {
    "solve": <size_t>solve,
    "solve_without_inequalities": <size_t>solve_without_inequalities,
    "soften": <size_t>soften,
    "prepare": <size_t>prepare,
    "factor": <size_t>factor,
    "solve_system": <size_t>solve_system,
    "price_solution": <size_t>price_solution,
    "merit": <size_t>merit,
    "relax": <size_t>relax,
    "last_covariance": <size_t>last_covariance,
    "all_covariances": <size_t>all_covariances,
    "next_prior_root": <size_t>next_prior_root,
    "tail_gradient": <size_t>tail_gradient,
}


cdef class Memory:
    """Owns one QP. `arrays` holds its data by name, and `scalars` the addresses of its numbers."""

    cdef Qp qp
    cdef readonly dict arrays, scalars
    cdef readonly size_t address
    cdef readonly Size bytes
    cdef object allocate

    def __cinit__(
        self, allocate, padded, Size capacity, Size n, Size nw, Size dense_rows, Size plain_rows,
        state_picks, noise_picks, bint varying_G, bint rows_read_noise,
    ):
        cdef Qp* qp = &self.qp
        picks = [-1] * dense_rows + list(state_picks) + list(noise_picks)
        if not (
            capacity > 0 and n > 0 and nw >= 0 and 0 <= plain_rows <= dense_rows
            and all([0 <= i < n for i in state_picks]) and all([0 <= j < nw for j in noise_picks])
        ):
            raise ValueError("The QP's sizes do not fit together.")
        qp.n, qp.ld, qp.nw = n, padded(n), nw
        qp.plain_rows, qp.dense_rows = plain_rows, dense_rows
        qp.state_rows, qp.rows = dense_rows + len(state_picks), len(picks)
        qp.G_stride = nw * qp.ld if varying_G else 0
        qp.joint = n + nw if rows_read_noise else n
        qp.joint_ld = padded(qp.joint)
        qp.covariance_stride = (qp.joint + 3) // 4 * 4 * qp.joint_ld
        qp.stages = 1
        self.allocate, self.arrays, self.address = allocate, {}, <size_t>qp
        self.allocate_problem(capacity)
        self.allocate_solution(capacity)
        self.allocate_factor(capacity)
        self.allocate_scratch(capacity, padded(n + nw))
        for i, pick in enumerate(picks):
            qp.problem.pick[i] = pick
        self.scalars = {
            "stages": <size_t>&qp.stages,
            "factored": <size_t>&qp.factored,
            "sparse_noise": <size_t>&qp.sparse_noise,
            "method": <size_t>&qp.method,
            "in_root_form": <size_t>&qp.in_root_form,
            "factorizations": <size_t>&qp.factorizations,
            "factored_stages": <size_t>&qp.factored_stages,
            "interior_iterations": <size_t>&qp.interior_iterations,
            "held_rows": <size_t>&qp.held_rows,
            "condition": <size_t>&qp.condition,
            "cost": <size_t>&qp.cost,
        }

    cdef void* block(self, str name, tuple shape, dtype) except? NULL:
        array = self.arrays[name] = self.allocate(shape, dtype)
        self.bytes += array.nbytes
        return <void*><size_t>array.ctypes.data

    cdef double* doubles(self, str name, tuple shape) except? NULL:
        return <double*>self.block(name, shape, "float64")

    cdef allocate_problem(self, Size capacity):
        cdef Qp* qp = &self.qp
        cdef Problem* problem = &qp.problem
        by_row = (capacity, qp.rows)
        problem.prior_mean = self.doubles("prior_mean", (qp.ld,))
        problem.prior_root = self.doubles("prior_root", (qp.n, qp.ld))
        problem.A = self.doubles("A", (capacity, qp.n, qp.ld))
        problem.G = self.doubles("G", (capacity if qp.G_stride else 1, qp.nw, qp.ld))
        problem.b = self.doubles("b", (capacity, qp.ld))
        problem.noise_variance = self.doubles("noise_variance", (capacity, qp.nw))
        problem.noise_scale = self.doubles("noise_scale", (qp.nw,))
        problem.noise_state = <Size*>self.block("noise_state", (qp.nw,), "intp")
        problem.C = self.doubles("C", (capacity, qp.dense_rows, qp.ld))
        problem.D = self.doubles("D", (capacity, qp.dense_rows, qp.joint - qp.n))
        problem.pick = <Size*>self.block("pick", (qp.rows,), "intp")
        problem.offset = self.doubles("offset", by_row)
        problem.lower = self.doubles("lower", by_row)
        problem.upper = self.doubles("upper", by_row)
        problem.softness = self.doubles("softness", by_row)
        problem.cap = self.doubles("cap", by_row)
        problem.give = self.doubles("give", by_row)
        problem.nominal = self.doubles("nominal", by_row)

    cdef allocate_solution(self, Size capacity):
        cdef Qp* qp = &self.qp
        by_row = (capacity, qp.rows)
        qp.solution.eta = self.doubles("eta", (qp.ld,))
        qp.solution.x = self.doubles("x", (capacity, qp.ld))
        qp.solution.w = self.doubles("w", (capacity, qp.nw))
        qp.solution.costate = self.doubles("costate", (capacity, qp.ld))
        qp.solution.value = self.doubles("value", by_row)
        qp.solution.multiplier = self.doubles("multiplier", by_row)
        qp.solution.place = <signed char*>self.block("place", by_row, "int8")
        qp.solution.innovation = self.doubles("innovation", (qp.state_rows,))
        qp.solution.next_prior_mean = self.doubles("next_prior_mean", (qp.ld,))
        qp.system.variance = self.doubles("variance", by_row)
        qp.system.target = self.doubles("target", by_row)
        qp.system.force = self.doubles("force", by_row)

    cdef allocate_factor(self, Size capacity):
        cdef Qp* qp = &self.qp
        row_vectors = (capacity, qp.state_rows, qp.joint_ld)
        qp.factor.covariance = self.doubles("covariance", (capacity, qp.covariance_stride))
        qp.factor.gain = self.doubles("gain", row_vectors)
        qp.factor.precision = self.doubles("precision", (capacity, qp.rows))
        qp.factor.noise_spread = self.doubles("noise_spread", (capacity, qp.nw))
        qp.factor.noise_gain = self.doubles("noise_gain", (capacity, qp.rows - qp.state_rows))
        qp.factor.peak = self.doubles("peak", (qp.joint_ld,))
        qp.factor.scale = self.doubles("scale", (qp.ld,))
        qp.root.reflection = <Reflection*>self.block(
            "reflection", (capacity, qp.state_rows, sizeof(Reflection)), "int8"
        )
        qp.root.row_mirror = self.doubles("row_mirror", row_vectors)
        qp.root.time_mirror = self.doubles("time_mirror", (capacity, qp.n, qp.n + qp.nw))
        qp.root.time_swap = <int*>self.block("time_swap", (capacity, qp.n), "intc")
        qp.root.slope = self.doubles("slope", (capacity, qp.nw))

    cdef allocate_scratch(self, Size capacity, Size longest):
        cdef Qp* qp = &self.qp
        qp.scratch.square = self.doubles("square", (qp.ld, qp.ld))
        qp.scratch.columns = self.doubles("columns", (longest, qp.ld))
        qp.scratch.smoothed = self.doubles("smoothed", (longest, qp.ld))
        qp.scratch.first = self.doubles("first", (longest,))
        qp.scratch.second = self.doubles("second", (longest,))
        qp.scratch.third = self.doubles("third", (longest,))
        qp.scratch.whitened = self.doubles("whitened", (longest,))
        qp.scratch.sides = <Side*>self.block(
            "sides", (capacity, 2 * (qp.rows - qp.plain_rows), sizeof(Side)), "int8"
        )
