// Any element-wise formula of broadcast arrays, and its sum, maximum or minimum over some axes. The formula is a
// program for a stack machine, so one module serves them all. formulas.py writes it. Arithmetic is in double.
//
// The axes along which `out` has one value are reduced, so each result stands for `reduced` values.
// evaluate: a thread owns one result.
// reduce: `splits` threads share each result, and further launches join their sums, FAN_IN at a time.

constexpr int FAN_IN = 64;

// A place beyond a side counts as the nearest, which also broadcasts. Along `axis` it is first moved by `lag`, and then
// looked up in `places` if there are any.
struct Load {
    char* values;
    const offset_t* places;
    offset_t sides[RANK], strides[RANK];  // bytes
    int axis, lag;
    int wide, far;  // whether it holds doubles; whether `places` may reach beyond an index of 32 bits

    __device__ char* address(const offset_t (&at)[RANK]) const {
        char* found = values;
#pragma unroll
        for (int own = 0; own < RANK; ++own) {
            offset_t place = at[own] + (own == axis ? lag : 0);
            place = place < 0 ? 0 : place < sides[own] ? place : sides[own] - 1;
            found += (own == axis && places ? places[place] : place) * strides[own];
        }
        return found;
    }
};

struct Program {
    offset_t shape[RANK], results, reduced;
    double divisor;
    int join, length;
    Load out, loads[MOST_LOADS];
    double constants[MOST_CONSTANTS];
    unsigned char codes[MOST_CODES];
};

// Where one of the values of a result lies.
__device__ __forceinline__ void locate(const Program& program, offset_t result, offset_t value, offset_t (&at)[RANK]) {
#pragma unroll
    for (int axis = RANK - 1; axis >= 0; --axis) {
        const bool kept = program.out.sides[axis] > 1;
        const offset_t flat = kept ? result : value, rest = flat / program.shape[axis];
        at[axis] = flat - rest * program.shape[axis];
        result = kept ? rest : result, value = kept ? value : rest;
    }
}

__device__ __forceinline__ double read(const Load& load, const offset_t (&at)[RANK]) {
    const char* address = load.address(at);
    return load.wide ? *reinterpret_cast<const double*>(address) : *reinterpret_cast<const float*>(address);
}

// The program's values for one result, from the `first` on and `step` apart, joined.
__device__ __forceinline__ double joined(const Program& program, offset_t result, offset_t first, offset_t step) {
    double total = 0, stack[DEEPEST];
    for (offset_t next = first, at[RANK]; next < program.reduced; next += step) {
        locate(program, result, next, at);
        double top = 0;
        for (int line = 0, depth = 0, loads = 0, constants = 0; line < program.length; ++line) {
            const int code = program.codes[line];
            if (code <= CONSTANT) {
                stack[depth++] = top;
                top = code == LOAD ? read(program.loads[loads++], at) : program.constants[constants++];
            } else if (code == WHERE) {
                depth -= 2;
                top = stack[depth] != 0 ? stack[depth + 1] : top;
            } else {
                top = code < ADD ? unary(code, top) : binary(code, stack[--depth], top);
            }
        }
        total = next == first ? top : binary(program.join, total, top);
    }
    return total;
}

__device__ __forceinline__ void write(const Program& program, offset_t result, double value) {
    offset_t at[RANK];
    locate(program, result, 0, at);
    if (program.divisor != 1) value /= program.divisor;
    if (program.out.wide) *reinterpret_cast<double*>(program.out.address(at)) = value;
    else *reinterpret_cast<float*>(program.out.address(at)) = (float)value;
}

extern "C" __global__ void __launch_bounds__(THREADS, 4)
evaluate(const Program program) {
    const offset_t result = flat_thread();
    if (result < program.results) write(program, result, joined(program, result, 0, 1));
}

// partial: (splits, results). Turn 0 fills it, and each later turn leaves fewer rows of it.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
reduce(int turn, const Program program, int splits, double* partial) {
    const int results = (int)program.results, thread = (int)flat_thread(), split = thread / results;
    int left = splits, before = 0;
    for (int each = 0; each < turn; ++each) before = left, left = divided_up(left, FAN_IN);
    if (split >= left) return;
    double total = turn ? partial[thread] : joined(program, thread % results, split, splits);
    for (int other = split + left; other < before; other += left)
        total = binary(program.join, total, partial[other * results + thread % results]);
    if (left > 1) partial[thread] = total;
    else write(program, thread, total);
}
