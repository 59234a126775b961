// Total-variation denoising by projected steps on the dual field.
//
// A thread owns one value, and a warp 32 adjacent values of a row; blockIdx.y is the row.
// image, reach, smooth: (rows, line), where line = columns * CHANNELS. dual: (down across, rows, line).

extern "C" __global__ void __launch_bounds__(256)
tv_primal(const float* __restrict__ image, const float* __restrict__ reach, const float* __restrict__ dual, int rows,
          int line, float* __restrict__ smooth) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, row = blockIdx.y;
    if (x >= line) return;
    const offset_t at = (offset_t)row * line + x;
    const float *down = dual, *across = dual + (offset_t)rows * line;
    float divergence = down[at] + across[at];
    if (row > 0) divergence -= down[at - line];
    if (x >= CHANNELS) divergence -= across[at - CHANNELS];
    smooth[at] = image[at] + reach[at] * divergence;
}

extern "C" __global__ void __launch_bounds__(256)
tv_dual(const float* __restrict__ smooth, const float* __restrict__ reach, int rows, int line,
        float* __restrict__ dual) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, row = blockIdx.y;
    if (x >= line) return;
    const offset_t at = (offset_t)row * line + x;
    const offset_t below = row + 1 < rows ? at + line : at, right = x + CHANNELS < line ? at + CHANNELS : at;
    float *down = dual, *across = dual + (offset_t)rows * line;
    const float rate = 0.45f / (reach[at] + fmaxf(reach[below], reach[right]));
    const float p = down[at] + rate * (smooth[below] - smooth[at]), q = across[at] + rate * (smooth[right] - smooth[at]);
    const float shrink = 1.f / sqrtf(fmaxf(p * p + q * q, 1.f));
    down[at] = p * shrink;
    across[at] = q * shrink;
}
