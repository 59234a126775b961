// The programs of formulas.cu on large float32 arrays, at the speed of memory. Arithmetic is in float and indices have 32
// bits. A thread decodes each operation once for LANES values, which lie THREADS apart.
//
// evaluate_large: a lane owns one result.
// reduce_large: `splits` lanes share each result. With several, `reduce` in formulas.cu joins their sums.

constexpr int LANES = 4, FLAT = -2, SHORT_SUM = 16;

#define EACH_LANE _Pragma("unroll") for (int k = 0; k < LANES; ++k)

// For numbers below 2^31.
struct Divisor {
    unsigned magic;
    int shift, size;

    __device__ int quotient(int number) const { return (int)((unsigned long long)(unsigned)number * magic >> shift); }
};

struct Places {
    int flat[LANES], at[LANES][RANK];
};

// `axis` is FLAT for a contiguous array of the formula's shape. Along any other that is not negative, a place is moved by
// `lag`, kept up to `last`, looked up in `places` if there are any, and only then multiplied by its `step`.
struct Operand {
    float* values;
    const offset_t* places;
    int strides[RANK], axis, lag, last, step;

    __device__ void find(const Places& own, int (&index)[LANES]) const {
        if (axis == FLAT) {
            EACH_LANE index[k] = own.flat[k];
            return;
        }
        EACH_LANE index[k] = own.at[k][0] * strides[0] + own.at[k][1] * strides[1] + own.at[k][2] * strides[2] + own.at[k][3] * strides[3];
        if (axis < 0) return;
        EACH_LANE {
            const int* at = own.at[k];
            const int place = min(max(lag + (axis == 0 ? at[0] : axis == 1 ? at[1] : axis == 2 ? at[2] : at[3]), 0), last);
            index[k] += (places ? (int)places[place] : place) * step;
        }
    }
};

// A value's flat index is result * `result_step` + value * `value_step`. Unless `located`, no other index is needed.
struct Program {
    Operand out, loads[MOST_LOADS];
    double divisor;
    Divisor sides[RANK], results;
    int kept[RANK], reduced, splits, result_step, value_step, located, join, length;
    float constants[MOST_CONSTANTS];
    unsigned char codes[MOST_CODES];
};

template <bool REDUCING>
__device__ __forceinline__ Places located(const Program& program, const int (&results)[LANES], const int (&values)[LANES]) {
    Places own;
    EACH_LANE own.flat[k] = REDUCING ? results[k] * program.result_step + values[k] * program.value_step : results[k];
    if (!program.located) return own;
    EACH_LANE {
        int result = results[k], value = values[k];
#pragma unroll
        for (int axis = RANK - 1; axis >= 0; --axis) {
            const bool kept = !REDUCING || program.kept[axis];
            const int flat = kept ? result : value, rest = program.sides[axis].quotient(flat);
            own.at[k][axis] = flat - rest * program.sides[axis].size;
            result = kept ? rest : result, value = kept ? value : rest;
        }
    }
    return own;
}

// `code` is a constant in each case, so the choice is made once for all lanes.
#define UNARY(code) case code: EACH_LANE top[k] = unary(code, top[k]); break;
#define BINARY(code) case code: EACH_LANE top[k] = binary(code, under[k], top[k]); break;

__device__ __forceinline__ void apply(int code, const float (&under)[LANES], float (&top)[LANES]) {
    switch (code) {
        UNARY(NEGATIVE) UNARY(ABSOLUTE) UNARY(SQRT) UNARY(EXP) UNARY(LOG) UNARY(SIGN) UNARY(NOT)
        BINARY(ADD) BINARY(SUBTRACT) BINARY(MULTIPLY) BINARY(DIVIDE) BINARY(POWER) BINARY(MAXIMUM) BINARY(MINIMUM)
        BINARY(LESS) BINARY(LESS_EQUAL) BINARY(GREATER) BINARY(GREATER_EQUAL) BINARY(EQUAL) BINARY(AND) BINARY(OR)
    }
}

// The two highest values of the stack stay in registers.
__device__ __forceinline__ void run(const Program& program, const Places& own, float (&top)[LANES]) {
    alignas(16) float stack[DEEPEST][LANES];
    float under[LANES] = {};
    EACH_LANE top[k] = 0.f;
#pragma unroll 1
    for (int line = 0, depth = 0, loads = 0, constants = 0; line < program.length; ++line) {
        const int code = program.codes[line];
        if (code <= CONSTANT) {
            if (depth++ > 1) EACH_LANE stack[depth - 1][k] = under[k];
            EACH_LANE under[k] = top[k];
            if (code == CONSTANT) {
                const float constant = program.constants[constants++];
                EACH_LANE top[k] = constant;
                continue;
            }
            const Operand& operand = program.loads[loads++];
            int index[LANES];
            operand.find(own, index);
            EACH_LANE top[k] = operand.values[index[k]];
            continue;
        }
        if (code == WHERE) {
            --depth;
            EACH_LANE top[k] = stack[depth][k] != 0.f ? under[k] : top[k];
        } else {
            apply(code, under, top);
        }
        if ((code == WHERE || code >= ADD) && --depth > 1) EACH_LANE under[k] = stack[depth][k];
    }
}

// Lanes beyond the end repeat the last item, and write nothing.
__device__ __forceinline__ int item_of(int lane) { return (blockIdx.x * LANES + lane) * THREADS + threadIdx.x; }

extern "C" __global__ void __launch_bounds__(THREADS, 4)
evaluate_large(const Program program) {
    int results[LANES], index[LANES];
    EACH_LANE results[k] = min(item_of(k), program.results.size - 1);
    const Places own = located<false>(program, results, results);
    float found[LANES];
    run(program, own, found);
    program.out.find(own, index);
    EACH_LANE if (item_of(k) == results[k]) program.out.values[index[k]] = found[k];
}

// `out` is contiguous. It holds doubles if `wide`, and has a row for each split. A few values at a time are joined in float.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
reduce_large(const Program program, int wide) {
    const int items = program.results.size * program.splits;
    int results[LANES], values[LANES];
    EACH_LANE {
        const int item = min(item_of(k), items - 1);
        values[k] = program.results.quotient(item);
        results[k] = item - values[k] * program.results.size;
    }
    double totals[LANES];
    float some[LANES], found[LANES];
    const int turns = divided_up(program.reduced, program.splits);
    for (int turn = 0; turn < turns; ++turn) {
        int inside[LANES];
        EACH_LANE inside[k] = min(values[k], program.reduced - 1);
        run(program, located<true>(program, results, inside), found);
        EACH_LANE {
            if (values[k] != inside[k] && program.join == ADD) found[k] = 0.f;  // an extreme may be met twice
            values[k] += program.splits;
        }
        if (turn % SHORT_SUM == 0) EACH_LANE some[k] = found[k];
        else if (program.join == ADD) EACH_LANE some[k] += found[k];
        else if (program.join == MAXIMUM) EACH_LANE some[k] = binary(MAXIMUM, some[k], found[k]);
        else EACH_LANE some[k] = binary(MINIMUM, some[k], found[k]);
        if (turn % SHORT_SUM == SHORT_SUM - 1 || turn == turns - 1)
            EACH_LANE totals[k] = turn < SHORT_SUM ? some[k] : binary<double>(program.join, totals[k], some[k]);
    }
    EACH_LANE {
        if (item_of(k) >= items) break;
        const double total = program.divisor == 1 ? totals[k] : totals[k] / program.divisor;
        if (wide) reinterpret_cast<double*>(program.out.values)[item_of(k)] = total;
        else program.out.values[item_of(k)] = (float)total;
    }
}
