// The correlation of every atom with every mean-free patch, without cutting any patch out.
// The loader defines PATCH, and TILE_ROWS and TILE_COLUMNS.
//
// An atom is a (x) b (x) c, so its correlations are a sum over channels, a filter along rows and one along
// columns. A thread owns one atom, with its factors in registers. A block owns 128 atoms and the patches
// whose corners lie in one tile of the image. A warp reads one pixel at a time, as a broadcast, and writes
// 32 adjacent correlations.
// image: (rows, columns, CHANNELS). means: (patches, CHANNELS). vertical, horizontal: (atoms, PATCH).
// spectral: (atoms, CHANNELS). correlations: (lattice rows [begin, end), lattice columns, atoms); only those
// of patches whose energy is over `limit` are written.

constexpr int TILE = TILE_ROWS * TILE_COLUMNS;

__device__ __forceinline__ float spectral_sum(const float* __restrict__ point, const float (&factor)[CHANNELS]) {
    float sum = 0.f, values[GROUP];
#pragma unroll
    for (int first = 0; first < CHANNELS; first += GROUP) {
        load_group(point, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c)
            if (has_channel(first, c)) sum += values[c] * factor[first + c];
    }
    return sum;
}

extern "C" __global__ void __launch_bounds__(128, 1)
correlate(const float* __restrict__ image, int rows, int columns, int stride, int row_shift, int column_shift,
          int begin, int end, const float* __restrict__ means, const float* __restrict__ energy, float limit,
          const float* __restrict__ vertical, const float* __restrict__ horizontal,
          const float* __restrict__ spectral, int atoms, float* __restrict__ correlations) {
    __shared__ int wanted[TILE];  // the patch with its corner here, counted from row `begin`; else -1
    const Axis down = {rows - PATCH, stride, row_shift}, across = {columns - PATCH, stride, column_shift};
    const int top = down.start(begin) + blockIdx.y * TILE_ROWS, left = blockIdx.x * TILE_COLUMNS;
    const offset_t skipped = (offset_t)begin * across.count();

    bool any = false;
    for (int slot = threadIdx.x; slot < TILE; slot += blockDim.x) {
        const int row = down.index_at(top + slot / TILE_COLUMNS), column = across.index_at(left + slot % TILE_COLUMNS);
        const int patch = (row - begin) * across.count() + column;
        const bool coded = row >= begin && row < end && column >= 0 && energy[skipped + patch] > limit;
        wanted[slot] = coded ? patch : -1;
        any |= coded;
    }
    const int atom = blockIdx.z * blockDim.x + threadIdx.x;
    if (!__syncthreads_or(any) || atom >= atoms) return;

    float a[PATCH], b[PATCH], c[CHANNELS], a_sum = 0.f, b_sum = 0.f;
#pragma unroll
    for (int i = 0; i < PATCH; ++i) {
        a_sum += a[i] = vertical[atom * PATCH + i];
        b_sum += b[i] = horizontal[atom * PATCH + i];
    }
#pragma unroll
    for (int i = 0; i < CHANNELS; ++i) c[i] = spectral[atom * CHANNELS + i];

    // pending[i] belongs to the patches that have seen i + 1 rows. Each row moves them up by one.
    float pending[PATCH][TILE_COLUMNS] = {};
#pragma unroll 1
    for (int y = 0; y < TILE_ROWS + PATCH - 1 && top + y < rows; ++y) {
        const float* line = image + (offset_t)(top + y) * columns * CHANNELS;
        float filtered[TILE_COLUMNS] = {};
#pragma unroll
        for (int x = 0; x < TILE_COLUMNS + PATCH - 1; ++x) {
            const float value = spectral_sum(line + min(left + x, columns - 1) * CHANNELS, c);
#pragma unroll
            for (int j = 0; j < PATCH; ++j)
                if (x - j >= 0 && x - j < TILE_COLUMNS) filtered[x - j] += b[j] * value;
        }
#pragma unroll
        for (int x = 0; x < TILE_COLUMNS; ++x) {
#pragma unroll
            for (int i = PATCH - 1; i > 0; --i) pending[i][x] = pending[i - 1][x] + a[i] * filtered[x];
            pending[0][x] = a[0] * filtered[x];
            const int patch = y < PATCH - 1 ? -1 : wanted[(y - PATCH + 1) * TILE_COLUMNS + x];
            if (patch >= 0)
                correlations[(offset_t)patch * atoms + atom] =
                    pending[PATCH - 1][x] - a_sum * b_sum * spectral_sum(means + (skipped + patch) * CHANNELS, c);
        }
    }
}
