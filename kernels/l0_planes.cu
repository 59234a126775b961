// All of Algorithm I on a small slice, where launches would cost more than the work. A block owns one row or one column
// of a channel, and transforms it in shared memory.

constexpr int LONGEST_LINE = 1024;

// Exact for numbers up to a line's length, and several times as quick as a division of integers.
__device__ __forceinline__ int quotient(int number, float reciprocal) { return (int)((number + 0.5f) * reciprocal); }

// Stockham's transform of the n values in `from`, by the whole block: a pass for each factor of n. `turns` holds the
// n-th roots of unity. Returns the one of `from` and `to` that has the result.
__device__ __forceinline__ float2* transformed(float2* from, float2* to, int n, const float2* turns) {
    for (int done = 1, rest = n; rest > 1;) {
        int radix = rest % 4 ? 2 : 4;
        while (quotient(rest, 1.f / radix) * radix != rest) ++radix;
        rest = quotient(rest, 1.f / radix);
        const int run = done * radix;
        const float per_run = 1.f / run, per_done = 1.f / done;
        __syncthreads();  // the pass before is complete
        for (int at = threadIdx.x; at < n; at += blockDim.x) {
            const int runs = quotient(at, per_run), step = (at - runs * run) * rest;
            const float2* source = from + at + (runs - quotient(at, per_done)) * done;
            float2 sum = *source;
            for (int part = 1, angle = step; part < radix; ++part, angle += angle + step < n ? step : step - n) {
                const float2 value = source[part * rest * done], turn = turns[angle];
                sum.x += value.x * turn.x - value.y * turn.y, sum.y += value.x * turn.y + value.y * turn.x;
            }
            to[at] = sum;
        }
        float2* const spent = from;
        from = to, to = spent, done = run;
    }
    return from;  // each thread may read back the values that it wrote
}

// Three stages for each of `taus`: along rows, along columns and back, and back along rows. The first tau is 0, and
// takes up the image. image, out: (rows, columns, channels). change, spectrum: (channels, columns / 2 + 1, rows).
// eigenvalues: (columns / 2 + 1, rows). turns: those of a row, then those of a column. An inverse transform is the
// forward one between two conjugations.
extern "C" __global__ void __launch_bounds__(128, 4)
l0_planes(int first_stage, int stages, int* flags, const float* image, int rows, int columns, int channels,
          const float* taus, int steps, float penalty, int joint, const float* eigenvalues, const float2* turns,
          float* target, float* smooth, float2* change, float2* spectrum, float* out) {
    __shared__ float2 line[LONGEST_LINE], other[LONGEST_LINE];
    const int half = columns / 2 + 1;
    Stages{first_stage, stages, flags}.run([&](int stage) { return channels * (stage % 3 == 1 ? half : rows); },
                                           [&](int stage, int tile) {
        const int step = stage / 3, c = tile / rows, y = tile % rows;
        const float tau = taus[step];
        if (stage % 3 == 0) {
            for (int x = threadIdx.x; x < columns; x += blockDim.x) {
                const int at = tile * columns + x;
                if (step == 0) target[at] = smooth[at] = image[(y * columns + x) * channels + c];
                line[x] = {step == 0 ? target[at]
                                     : Voxel(smooth, x, y, 0, rows, columns, 1, channels, 0.f, joint)
                                           .right_side(target, c, penalty / tau, tau), 0.f};
            }
            const float2* found = transformed(line, other, columns, turns);
            for (int k = threadIdx.x; k < half; k += blockDim.x) change[(c * half + k) * rows + y] = found[k];
        } else if (stage % 3 == 1) {
            for (int k = threadIdx.x; k < rows; k += blockDim.x) line[k] = change[tile * rows + k];
            float2* found = transformed(line, other, rows, turns + columns);
            for (int k = threadIdx.x; k < rows; k += blockDim.x) {
                const float2 sum = solved(found[k], spectrum + tile * rows + k, eigenvalues[tile % half * rows + k], tau,
                                          1.f / (rows * columns));
                found[k] = {sum.x, -sum.y};
            }
            found = transformed(found, found == line ? other : line, rows, turns + columns);
            for (int k = threadIdx.x; k < rows; k += blockDim.x) change[tile * rows + k] = found[k];  // still conjugate
        } else if (step > 0) {
            for (int k = threadIdx.x; k < columns; k += blockDim.x) {
                const float2 value = change[(c * half + (k < half ? k : columns - k)) * rows + y];
                line[k] = {value.x, k < half ? value.y : -value.y};
            }
            const float2* found = transformed(line, other, columns, turns);
            for (int x = threadIdx.x; x < columns; x += blockDim.x)
                (step == steps ? out[(y * columns + x) * channels + c] : smooth[tile * columns + x]) = found[x].x;
        }
        __syncthreads();  // before the next line is loaded
    });
}
