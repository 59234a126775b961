// The stack machine's operations. The loader puts this file before formulas.cu and large_formulas.cu.

constexpr int RANK = 4, MOST_LOADS = 16, MOST_CONSTANTS = 24, MOST_CODES = 96, DEEPEST = 12, THREADS = 256;

enum Code {
    LOAD, CONSTANT, WHERE,
    NEGATIVE, ABSOLUTE, SQRT, EXP, LOG, SIGN, WIDEN, NOT,
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, MINIMUM, LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, AND, OR
};

template <class Real>
__device__ __forceinline__ Real unary(int code, Real a) {
    switch (code) {
        case NEGATIVE: return -a;
        case ABSOLUTE: return fabs(a);
        case SQRT: return sqrt(a);
        case EXP: return exp(a);
        case LOG: return log(a);
        case SIGN: return a > 0 ? 1 : a < 0 ? -1 : a;
        case WIDEN: return a;
        default: return a == 0;
    }
}

template <class Real>
__device__ __forceinline__ Real binary(int code, Real a, Real b) {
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
