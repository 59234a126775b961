// The correlation of every atom with every mean-free patch, without cutting any patch out.
// The loader defines PATCH and DEPTH, and TILE_ROWS and TILE_COLUMNS.
//
// An atom has rank one, so its correlations are a sum over slices and channels, a filter along rows and one along
// columns. A thread owns one atom, with its factors in registers. A block owns 128 atoms and the patches of one
// layer whose corners lie in one tile of the image; blockIdx.z counts blocks of atoms, then layers. A warp reads
// one voxel at a time, as a broadcast, and writes 32 adjacent correlations.
// image: (rows, columns, slices, CHANNELS). means: (patches, CHANNELS). vertical, horizontal: (atoms, PATCH).
// spectral: (atoms, CHANNELS). axial: (atoms, DEPTH). correlations: (layers from `first_layer`, lattice rows
// [begin, end), lattice columns, atoms); only those of patches whose energy is over `limit` are written.

constexpr int TILE = TILE_ROWS * TILE_COLUMNS;

__device__ __forceinline__ float spectral_sum(const float* __restrict__ point, const float* factor) {
    float sum = 0.f, values[GROUP];
#pragma unroll 1
    for (int first = 0; first < CHANNELS; first += GROUP) {
        load_group(point, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c)
            if (has_channel(first, c)) sum += values[c] * factor[first + c];
    }
    return sum;
}

extern "C" __global__ void __launch_bounds__(128, 1)
correlate(const float* __restrict__ image, int rows, int columns, int slices, int stride, int row_shift,
          int column_shift, int slice_shift, int first_layer, int begin, int end, const float* __restrict__ means,
          const float* __restrict__ energy, float limit, const float* __restrict__ vertical,
          const float* __restrict__ horizontal, const float* __restrict__ spectral, const float* __restrict__ axial,
          int atoms, float* __restrict__ correlations) {
    __shared__ int wanted[TILE];  // the patch with its corner here, counted from row `begin`; else -1
    const Lattice lattice(rows, columns, slices, stride, row_shift, column_shift, slice_shift);
    const Axis down = lattice.down, across = lattice.across;
    const int top = down.start(begin) + blockIdx.y * TILE_ROWS, left = blockIdx.x * TILE_COLUMNS;
    const int atom_blocks = (atoms + 127) / 128, layer = blockIdx.z / atom_blocks;
    const offset_t skipped = ((offset_t)(first_layer + layer) * down.count() + begin) * across.count();
    image += lattice.up.start(first_layer + layer) * CHANNELS;
    correlations += (offset_t)layer * (end - begin) * across.count() * atoms;

    bool any = false;
    for (int slot = threadIdx.x; slot < TILE; slot += blockDim.x) {
        const int row = down.index_at(top + slot / TILE_COLUMNS), column = across.index_at(left + slot % TILE_COLUMNS);
        const int patch = (row - begin) * across.count() + column;
        const bool coded = row >= begin && row < end && column >= 0 && energy[skipped + patch] > limit;
        wanted[slot] = coded ? patch : -1;
        any |= coded;
    }
    const int atom = blockIdx.z % atom_blocks * blockDim.x + threadIdx.x;
    if (!__syncthreads_or(any) || atom >= atoms) return;

    float a[PATCH], b[PATCH], a_sum = 0.f, b_sum = 0.f;
#pragma unroll
    for (int i = 0; i < PATCH; ++i) {
        a_sum += a[i] = vertical[atom * PATCH + i];
        b_sum += b[i] = horizontal[atom * PATCH + i];
    }
#if CHANNELS <= 16
    float c[CHANNELS];
#pragma unroll
    for (int i = 0; i < CHANNELS; ++i) c[i] = spectral[atom * CHANNELS + i];
#else
    const float* c = spectral + (offset_t)atom * CHANNELS;  // too many for the registers
#endif
    float d_sum = 0.f;
    for (int l = 0; l < DEPTH; ++l) d_sum += axial[atom * DEPTH + l];
    const float of_ones = a_sum * b_sum * d_sum;

    // pending[i] belongs to the patches that have seen i + 1 rows. Each row moves them up by one.
    float pending[PATCH][TILE_COLUMNS] = {};
#pragma unroll 1
    for (int y = 0; y < TILE_ROWS + PATCH - 1 && top + y < rows; ++y) {
        float filtered[TILE_COLUMNS] = {};
#pragma unroll 1
        for (int l = 0; l < DEPTH; ++l) {
            const float* line = image + lattice.voxel(top + y, 0, l) * CHANNELS;
            const float d = axial[atom * DEPTH + l];
#pragma unroll
            for (int x = 0; x < TILE_COLUMNS + PATCH - 1; ++x) {
                const float value = d * spectral_sum(line + (offset_t)min(left + x, columns - 1) * slices * CHANNELS, c);
#pragma unroll
                for (int j = 0; j < PATCH; ++j)
                    if (x - j >= 0 && x - j < TILE_COLUMNS) filtered[x - j] += b[j] * value;
            }
        }
#pragma unroll
        for (int x = 0; x < TILE_COLUMNS; ++x) {
#pragma unroll
            for (int i = PATCH - 1; i > 0; --i) pending[i][x] = pending[i - 1][x] + a[i] * filtered[x];
            pending[0][x] = a[0] * filtered[x];
            const int patch = y < PATCH - 1 ? -1 : wanted[(y - PATCH + 1) * TILE_COLUMNS + x];
            if (patch >= 0)
                correlations[(offset_t)patch * atoms + atom] =
                    pending[PATCH - 1][x] - of_ones * spectral_sum(means + (skipped + patch) * CHANNELS, c);
        }
    }
}
