// Any element-wise formula of broadcast arrays, and its sum, maximum or minimum over some axes. The formula is a
// program for a stack machine, so one module serves them all. formulas.py writes it. Arithmetic is in double.
//
// The axes along which `out` has one value are reduced, so each result stands for `reduced` values.
// evaluate: a thread owns one result.
// reduce: `splits` threads share each result, and further stages join their sums, FAN_IN at a time.

constexpr int RANK = 4, MOST_LOADS = 16, MOST_CONSTANTS = 24, MOST_CODES = 96, DEEPEST = 12, FAN_IN = 64, THREADS = 256;

enum Code {
    LOAD, CONSTANT, WHERE,
    NEGATIVE, ABSOLUTE, SQRT, EXP, LOG, SIGN, NOT,
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, MINIMUM, LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, AND, OR
};

// A place beyond a side counts as the nearest, which also broadcasts. Along `axis` it is first moved by `lag`, and then
// looked up in `places` if there are any.
struct Load {
    char* values;
    const offset_t* places;
    offset_t sides[RANK], strides[RANK];  // bytes
    int axis, lag;
    offset_t wide;  // whether it holds doubles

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

__device__ __forceinline__ double unary(int code, double a) {
    switch (code) {
        case NEGATIVE: return -a;
        case ABSOLUTE: return fabs(a);
        case SQRT: return sqrt(a);
        case EXP: return exp(a);
        case LOG: return log(a);
        case SIGN: return a > 0 ? 1 : a < 0 ? -1 : a;
        default: return a == 0;
    }
}

__device__ __forceinline__ double binary(int code, double a, double b) {
    switch (code) {
        case ADD: return a + b;
        case SUBTRACT: return a - b;
        case MULTIPLY: return a * b;
        case DIVIDE: return a / b;
        case POWER: return exp(b * log(a));
        case MAXIMUM: return a > b || a != a ? a : b;  // fmax would hide a NaN
        case MINIMUM: return a < b || a != a ? a : b;
        case LESS: return a < b;
        case LESS_EQUAL: return a <= b;
        case GREATER: return a > b;
        case GREATER_EQUAL: return a >= b;
        case EQUAL: return a == b;
        case AND: return a != 0 && b != 0;
        default: return a != 0 || b != 0;
    }
}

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

// partial: (splits, results).
extern "C" __global__ void __launch_bounds__(THREADS, 3)
reduce(int first_stage, int stages, int* flags, const Program program, int splits, double* partial) {
    const int results = (int)program.results;
    const auto left_after = [&](int stage) {
        int left = splits;
        for (; stage > 0; --stage) left = divided_up(left, FAN_IN);
        return left;
    };
    Stages{first_stage, stages, flags}.run([&](int stage) { return divided_up(left_after(stage) * results, THREADS); },
                                           [&](int stage, int tile) {
        const int thread = tile * THREADS + threadIdx.x, split = thread / results, left = left_after(stage);
        if (split >= left) return;
        double total = stage ? partial[thread] : joined(program, thread % results, split, splits);
        for (int other = split + left, before = stage ? left_after(stage - 1) : 0; other < before; other += left)
            total = binary(program.join, total, partial[other * results + thread % results]);
        if (left > 1) partial[thread] = total;
        else write(program, thread, total);
    });
}

// Of each column of (count, columns) values, leaving out the negative ones: the lower middle value in block 0 along y,
// and the upper in block 1; 0 if there are none. It is found bit by bit, since such floats are ordered as integers are.
extern "C" __global__ void __launch_bounds__(THREADS)
middle_values(const float* __restrict__ values, long long count, float* __restrict__ middles) {
    __shared__ int counts[THREADS];
    const auto count_below = [&](offset_t bits) {
        int own = 0, all = 0;
        for (offset_t row = threadIdx.x; row < count; row += blockDim.x) {
            const int value = __float_as_int(values[row * gridDim.x + blockIdx.x]);
            own += value >= 0 && value < bits;
        }
        __syncthreads();
        counts[threadIdx.x] = own;
        __syncthreads();
        for (int other = 0; other < blockDim.x; ++other) all += counts[other];
        return all;
    };
    const int usable = count_below(1ll << 31), rank = (usable - 1 + (int)blockIdx.y) / 2;
    int bits = 0;
    for (int bit = 1 << 30; bit && usable; bit /= 2)
        if (count_below(bits | bit) <= rank) bits |= bit;
    if (threadIdx.x == 0) middles[blockIdx.y * gridDim.x + blockIdx.x] = __int_as_float(bits);
}
