// Cutting patches and putting them back. The loader defines PATCH.
//
// patch_moments: a thread owns one patch, and a warp neighbouring patches, which share most of their pixels.
// extract_patches: a thread owns one value of the output.
// rebuild_patches: a thread owns one pixel and a group of channels, and gathers from the patches over it,
//     so there are no atomics and the result is repeatable.
// image: (rows, columns, CHANNELS). means: (patches, CHANNELS). atoms, weights: (patches, sparsity).
// vertical, horizontal: (atoms, PATCH). spectral: (atoms, CHANNELS). Patches are numbered row by row.

extern "C" __global__ void __launch_bounds__(128)
patch_moments(const float* __restrict__ image, int rows, int columns, int stride, int row_shift, int column_shift,
              float* __restrict__ means, float* __restrict__ energy) {
    const Axis down = {rows - PATCH, stride, row_shift}, across = {columns - PATCH, stride, column_shift};
    const offset_t patch = flat_thread();
    if (patch >= (offset_t)down.count() * across.count()) return;
    const offset_t corner =
        (offset_t)down.start((int)(patch / across.count())) * columns + across.start((int)(patch % across.count()));

    float scatter = 0.f;
    for (int first = 0; first < CHANNELS; first += GROUP) {
        // Measured from the patch's middle pixel, one pass loses nothing to cancellation.
        float origin[GROUP], values[GROUP], sums[GROUP] = {};
        load_group(image + (corner + (offset_t)(PATCH / 2) * (columns + 1)) * CHANNELS, first, origin);
#pragma unroll 1
        for (int i = 0; i < PATCH; ++i)
            for (int j = 0; j < PATCH; ++j) {
                load_group(image + (corner + (offset_t)i * columns + j) * CHANNELS, first, values);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) {
                    const float deviation = values[c] - origin[c];
                    sums[c] += deviation;
                    scatter += deviation * deviation;
                }
            }
#pragma unroll
        for (int c = 0; c < GROUP; ++c) {
            const float shift = sums[c] / (PATCH * PATCH);
            scatter -= shift * sums[c];
            origin[c] += shift;
        }
        store_group(means + patch * CHANNELS, first, origin);
    }
    energy[patch] = scatter < 0.f ? 0.f : scatter;
}

// out: (count, PATCH, PATCH, CHANNELS), the patches numbered in `chosen`, less their means.
extern "C" __global__ void __launch_bounds__(256)
extract_patches(const float* __restrict__ image, int rows, int columns, int stride, int row_shift, int column_shift,
                const float* __restrict__ means, const long long* __restrict__ chosen, int count,
                float* __restrict__ out) {
    constexpr int LINE = PATCH * CHANNELS;
    const Axis down = {rows - PATCH, stride, row_shift}, across = {columns - PATCH, stride, column_shift};
    const offset_t at = flat_thread();
    if (at >= (offset_t)count * PATCH * LINE) return;
    const offset_t patch = chosen[at / (PATCH * LINE)];
    const int row = down.start((int)(patch / across.count())) + (int)(at / LINE % PATCH);
    const offset_t line = ((offset_t)row * columns + across.start((int)(patch % across.count()))) * CHANNELS;
    out[at] = image[line + at % LINE] - means[patch * CHANNELS + at % CHANNELS];
}

extern "C" __global__ void __launch_bounds__(256, 2)
rebuild_patches(int rows, int columns, int stride, int row_shift, int column_shift, const float* __restrict__ means,
                const int* __restrict__ counts, const int* __restrict__ atoms, const float* __restrict__ weights,
                int sparsity, const float* __restrict__ trust, const float* __restrict__ vertical,
                const float* __restrict__ horizontal, const float* __restrict__ spectral,
                float* __restrict__ mean_trust, float* __restrict__ image) {
    const Axis down = {rows - PATCH, stride, row_shift}, across = {columns - PATCH, stride, column_shift};
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    const int first = blockIdx.z * GROUP, height = down.count(), width = across.count();
    if (x >= columns || y >= rows) return;

    float sums[GROUP] = {}, values[GROUP], trusted = 0.f;
    int covering = 0;
    for (int row = down.first_from(y - PATCH + 1); row < height && down.start(row) <= y; ++row)
        for (int column = across.first_from(x - PATCH + 1); column < width && across.start(column) <= x; ++column) {
            const offset_t patch = (offset_t)row * width + column;
            const int i = y - down.start(row), j = x - across.start(column), count = counts[patch];
            const float share = trust[patch];
            load_group(means + patch * CHANNELS, first, values);
#pragma unroll
            for (int c = 0; c < GROUP; ++c) sums[c] += share * values[c];
            for (int k = 0; k < count; ++k) {
                const int atom = atoms[patch * sparsity + k];
                const float weight =
                    share * weights[patch * sparsity + k] * vertical[atom * PATCH + i] * horizontal[atom * PATCH + j];
                load_group(spectral + atom * CHANNELS, first, values);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) sums[c] += weight * values[c];
            }
            trusted += share;
            ++covering;
        }

#pragma unroll
    for (int c = 0; c < GROUP; ++c) sums[c] /= trusted, values[c] = trusted / covering;
    const offset_t at = ((offset_t)y * columns + x) * CHANNELS;
    store_group(image + at, first, sums);
    store_group(mean_trust + at, first, values);
}
