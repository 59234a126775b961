// K-CPD's refit. The loader defines PATCH and DEPTH.
//
// refit_atoms: a launch for each `together` atoms, and a block for each of those. A thread owns some values of a patch.
// example_residuals: a thread owns one value of the output.
// Patches are read from the image as they are needed. `chosen` numbers those that are examples.
// Each row of a table of atoms holds the vertical, horizontal, spectral and axial factor. The other arrays are as in
// patches.cu.

constexpr int THREADS = 128, PIXEL = DEPTH * CHANNELS, VALUES = PATCH * PATCH * PIXEL;
constexpr int HORIZONTAL = PATCH, SPECTRAL = 2 * PATCH, AXIAL = SPECTRAL + CHANNELS, ROW = AXIAL + DEPTH;

struct Examples {
    Lattice lattice;
    const float *image, *means, *weights;
    const int *counts, *atoms;
    int sparsity;

    // One value of a patch, less its mean and its atoms other than `spared`. row_of(atom) gives their factors.
    template <class RowOf>
    __device__ float residual(offset_t patch, int value, int spared, RowOf row_of) const {
        const int i = value / PIXEL / PATCH, j = value / PIXEL % PATCH, z = value % PIXEL / CHANNELS, c = value % CHANNELS;
        float left = image[(lattice.corner(patch) + lattice.voxel(i, j, z)) * CHANNELS + c] - means[patch * CHANNELS + c];
        for (int slot = 0; sparsity && slot < counts[patch]; ++slot) {
            const int atom = atoms[patch * sparsity + slot];
            const float* row = row_of(atom);
            if (atom != spared)
                left -= weights[patch * sparsity + slot] * row[i] * row[HORIZONTAL + j] * row[SPECTRAL + c] * row[AXIAL + z];
        }
        return left;
    }
};

// With a `sparsity` of 0 the codes are not read, and the patches themselves are given.
extern "C" __global__ void __launch_bounds__(256)
example_residuals(const float* __restrict__ image, int rows, int columns, int slices, int stride, int row_shift,
                  int column_shift, int slice_shift, const float* __restrict__ means, const int* __restrict__ counts,
                  const int* __restrict__ atoms, const float* __restrict__ weights, int sparsity,
                  const long long* __restrict__ chosen, int count, float scale, const float* __restrict__ table,
                  float* __restrict__ out) {
    const Examples examples = {{rows, columns, slices, stride, row_shift, column_shift, slice_shift},
                               image, means, weights, counts, atoms, sparsity};
    const offset_t at = flat_thread();
    if (at >= (offset_t)count * VALUES) return;
    out[at] = scale * examples.residual(chosen[at / VALUES], (int)(at % VALUES), -1,
                                        [&](int atom) { return table + atom * ROW; });
}

// By the whole block: factor[i] = entry(i), scaled to unit length. It stays as it is if that is too short.
template <class Entry>
__device__ __forceinline__ void set_factor(float* factor, int length, float* scratch, Entry entry) {
    __syncthreads();  // what `entry` reads is complete
    for (int i = threadIdx.x; i < length; i += THREADS) scratch[i] = entry(i);
    __syncthreads();  // and so is the new factor
    float squares = 0.f;
    for (int i = 0; i < length; ++i) squares += scratch[i] * scratch[i];
    if (sqrtf(squares) > 1e-15f)
        for (int i = threadIdx.x; i < length; i += THREADS) factor[i] = scratch[i] / sqrtf(squares);
}

template <class Term>
__device__ __forceinline__ float sum_of(int count, Term term) {
    float sum = 0.f;
#pragma unroll 1
    for (int i = 0; i < count; ++i) sum += term(i);
    return sum;
}

__shared__ float spatial[PATCH * PATCH];

// One round of alternating least squares on a row of the table. `scratch` has room for PIXEL + ROW values.
__device__ __forceinline__ void fit_rank_one(const float* target, float* row, float* scratch) {
    float *a = row, *b = row + HORIZONTAL, *c = row + SPECTRAL, *d = row + AXIAL, *rest = scratch + ROW;
    __syncthreads();
    for (int at = threadIdx.x; at < PATCH * PATCH; at += THREADS)
        spatial[at] = sum_of(PIXEL, [&](int q) { return target[at * PIXEL + q] * d[q / CHANNELS] * c[q % CHANNELS]; });
    set_factor(a, PATCH, scratch, [&](int i) { return sum_of(PATCH, [&](int j) { return spatial[i * PATCH + j] * b[j]; }); });
    set_factor(b, PATCH, scratch, [&](int j) { return sum_of(PATCH, [&](int i) { return spatial[i * PATCH + j] * a[i]; }); });
    __syncthreads();
    for (int q = threadIdx.x; q < PIXEL; q += THREADS)
        rest[q] = sum_of(PATCH * PATCH, [&](int at) { return target[at * PIXEL + q] * a[at / PATCH] * b[at % PATCH]; });
    if (DEPTH > 1)
        set_factor(d, DEPTH, scratch, [&](int z) { return sum_of(CHANNELS, [&](int k) { return rest[z * CHANNELS + k] * c[k]; }); });
    set_factor(c, CHANNELS, scratch, [&](int k) { return sum_of(DEPTH, [&](int z) { return rest[z * CHANNELS + k] * d[z]; }); });
}

// Fits each atom to what the others leave of the examples that use it. Atoms of earlier turns count as `fitted`.
// scratch: (together, VALUES + PIXEL + ROW). uses: (size,), the examples that use each atom.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
refit_atoms(int turn, const float* image, int rows, int columns, int slices, int stride,
            int row_shift, int column_shift, int slice_shift, const float* means, const int* counts, const int* atoms,
            const float* weights, int sparsity, const long long* chosen, int count, float scale, const float* table,
            int size, int together, int rounds, float* scratch, int* uses, float* fitted) {
    __shared__ float shares[THREADS];
    __shared__ bool using_it[THREADS];
    const Examples examples = {{rows, columns, slices, stride, row_shift, column_shift, slice_shift},
                               image, means, weights, counts, atoms, sparsity};
    const int own = turn * together + blockIdx.x;
    if (own >= size) return;
    const auto row_of = [&](int atom) { return (atom < turn * together ? fitted : table) + atom * ROW; };
    float* target = scratch + (offset_t)blockIdx.x * (VALUES + PIXEL + ROW);
    for (int value = threadIdx.x; value < VALUES; value += THREADS) target[value] = 0.f;
    for (int at = threadIdx.x; at < ROW; at += THREADS) fitted[own * ROW + at] = table[own * ROW + at];
    int users = 0;
    for (int first = 0; first < count; first += THREADS) {
        bool found = false;
        if (first + (int)threadIdx.x < count) {
            const offset_t patch = chosen[first + threadIdx.x];
            for (int slot = 0; slot < counts[patch]; ++slot)
                if (atoms[patch * sparsity + slot] == own)
                    found = true, shares[threadIdx.x] = scale * weights[patch * sparsity + slot];
        }
        using_it[threadIdx.x] = found;
        if (!__syncthreads_or(found)) continue;
#pragma unroll 1
        for (int other = 0; other < THREADS; ++other) {
            if (!using_it[other]) continue;
            ++users;
            for (int value = threadIdx.x; value < VALUES; value += THREADS)
                target[value] += shares[other] * (scale * examples.residual(chosen[first + other], value, own, row_of));
        }
        __syncthreads();  // before the next examples are looked at
    }
    if (threadIdx.x == 0) uses[own] = users;
    for (int round = 0; round < rounds; ++round) fit_rank_one(target, fitted + own * ROW, target + VALUES);
}
