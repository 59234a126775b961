// The element-wise parts of Algorithm I. cuFFT runs between them.
//
// l0_right_side: a thread owns one voxel in all channels, a warp 32 voxels of a row, and a block 8 such rows.
// l0_solve: a thread owns one frequency in all channels. Spectra have columns / 2 + 1.

extern "C" __global__ void __launch_bounds__(256, 2)
l0_right_side(const float* __restrict__ smooth, const float* __restrict__ target, int rows, int columns, int slices,
              int channels, float aspect, float threshold, float tau, int joint, float* __restrict__ out) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    if (x >= columns || y >= rows) return;
    const Voxel voxel(smooth, x, y, blockIdx.z, rows, columns, slices, channels, aspect, joint);
#pragma unroll 1
    for (int c = 0; c < channels; ++c) out[c * voxel.volume + voxel.at] = voxel.right_side(target, c, threshold, tau);
}

// The sum is also written over `change`, for the inverse transform, which destroys its input.
extern "C" __global__ void __launch_bounds__(256)
l0_solve(float2* __restrict__ change, float2* __restrict__ spectrum, const float* __restrict__ eigenvalues,
         long long frequencies, int channels, float tau, float scale) {
    const offset_t first = flat_thread();
    if (first >= frequencies) return;
    for (offset_t at = first; at < channels * frequencies; at += frequencies)
        change[at] = solved(change[at], spectrum + at, eigenvalues[first], tau, scale);
}
