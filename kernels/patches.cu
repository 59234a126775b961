// Cutting patches and putting them back. The loader defines PATCH and DEPTH.
//
// patch_moments: a thread owns one patch, and a warp neighbouring patches, which share most of their voxels.
// rebuild_patches: a thread owns one voxel and a group of channels, and a warp 32 voxels of a row. It gathers from
//     the patches over it, so there are no atomics and the result is repeatable.
// image: (rows, columns, slices, CHANNELS). means: (patches, CHANNELS). atoms, weights: (patches, sparsity).
// vertical, horizontal: (atoms, PATCH). spectral: (atoms, CHANNELS). axial: (atoms, DEPTH).

extern "C" __global__ void __launch_bounds__(128, 1)
patch_moments(const float* __restrict__ image, int rows, int columns, int slices, int stride, int row_shift,
              int column_shift, int slice_shift, float* __restrict__ means, float* __restrict__ energy) {
    const Lattice lattice(rows, columns, slices, stride, row_shift, column_shift, slice_shift);
    const offset_t patch = flat_thread();
    if (patch >= lattice.count()) return;
    image += lattice.corner(patch) * CHANNELS;

    float scatter = 0.f;
#pragma unroll 1
    for (int first = 0; first < CHANNELS; first += GROUP) {
        // Measured from the patch's middle voxel, one pass loses nothing to cancellation.
        float origin[GROUP], values[GROUP], sums[GROUP] = {};
        load_group(image + lattice.voxel(PATCH / 2, PATCH / 2, DEPTH / 2) * CHANNELS, first, origin);
#pragma unroll 1
        for (int line = 0; line < PATCH * DEPTH; ++line)
            for (int j = 0; j < PATCH; ++j) {
                load_group(image + lattice.voxel(line / DEPTH, j, line % DEPTH) * CHANNELS, first, values);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) {
                    const float deviation = values[c] - origin[c];
                    sums[c] += deviation;
                    scatter += deviation * deviation;
                }
            }
#pragma unroll
        for (int c = 0; c < GROUP; ++c) {
            const float shift = sums[c] / (PATCH * PATCH * DEPTH);
            scatter -= shift * sums[c];
            origin[c] += shift;
        }
        store_group(means + patch * CHANNELS, first, origin);
    }
    energy[patch] = scatter < 0.f ? 0.f : scatter;
}

// blockIdx.z counts slices, then groups of channels.
extern "C" __global__ void __launch_bounds__(256, 2)
rebuild_patches(int rows, int columns, int slices, int stride, int row_shift, int column_shift, int slice_shift,
                const float* __restrict__ means, const int* __restrict__ counts, const int* __restrict__ atoms,
                const float* __restrict__ weights, int sparsity, const float* __restrict__ trust,
                const float* __restrict__ vertical, const float* __restrict__ horizontal,
                const float* __restrict__ spectral, const float* __restrict__ axial, float* __restrict__ total_trust,
                float* __restrict__ image) {
    const Lattice lattice(rows, columns, slices, stride, row_shift, column_shift, slice_shift);
    const Axis down = lattice.down, across = lattice.across, up = lattice.up;
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    const int z = blockIdx.z % slices, first = blockIdx.z / slices * GROUP;
    const int layers = up.count(), height = down.count(), width = across.count();
    if (x >= columns || y >= rows) return;

    float sums[GROUP] = {}, values[GROUP], trusted = 0.f;
    for (int layer = up.first_from(z - DEPTH + 1); layer < layers && up.start(layer) <= z; ++layer)
        for (int row = down.first_from(y - PATCH + 1); row < height && down.start(row) <= y; ++row)
            for (int column = across.first_from(x - PATCH + 1); column < width && across.start(column) <= x; ++column) {
                const offset_t patch = ((offset_t)layer * height + row) * width + column;
                const int i = y - down.start(row), j = x - across.start(column), l = z - up.start(layer);
                const int count = counts[patch];
                const float share = trust[patch];
                load_group(means + patch * CHANNELS, first, values);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) sums[c] += share * values[c];
#pragma unroll 1
                for (int k = 0; k < count; ++k) {
                    const int atom = atoms[patch * sparsity + k];
                    const float weight = share * weights[patch * sparsity + k] * vertical[atom * PATCH + i] *
                                         horizontal[atom * PATCH + j] * axial[atom * DEPTH + l];
                    load_group(spectral + atom * CHANNELS, first, values);
#pragma unroll
                    for (int c = 0; c < GROUP; ++c) sums[c] += weight * values[c];
                }
                trusted += share;
            }

#pragma unroll
    for (int c = 0; c < GROUP; ++c) sums[c] /= trusted, values[c] = trusted;
    const offset_t at = lattice.voxel(y, x, z) * CHANNELS;
    store_group(image + at, first, sums);
    store_group(total_trust + at, first, values);
}
