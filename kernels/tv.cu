// Total-variation denoising by projected steps on the dual field. The loader defines AXES: 2 for one slice, else 3.
//
// A thread owns one value, a warp 32 adjacent values of an image row, and a block 256; blockIdx.y is the row.
// image, threshold, smooth: (rows, columns, slices, CHANNELS). dual: (down across [up], the same).
// guide: (AXES, rows, columns, slices); it is read only if `guided`.

extern "C" __global__ void __launch_bounds__(256)
tv_primal(const float* __restrict__ image, const float* __restrict__ threshold, const float* __restrict__ dual,
          int rows, int columns, int slices, float aspect, float* __restrict__ smooth) {
    const int pixel = slices * CHANNELS, row = blockIdx.y;
    const offset_t x = flat_thread(), line = (offset_t)columns * pixel, at = row * line + x;
    if (x >= line) return;
    const float *down = dual, *across = dual + rows * line;
    float divergence = down[at] + across[at];
    if (row > 0) divergence -= down[at - line];
    if (x >= pixel) divergence -= across[at - pixel];
#if AXES == 3
    const float* up = across + rows * line;
    divergence += aspect * (up[at] - (x % pixel >= CHANNELS ? up[at - CHANNELS] : 0.f));
#endif
    smooth[at] = image[at] + threshold[at] * divergence;
}

extern "C" __global__ void __launch_bounds__(256)
tv_dual(const float* __restrict__ smooth, const float* __restrict__ threshold, int rows, int columns, int slices,
        float aspect, float rate, int guided, const float* __restrict__ guide, float* __restrict__ dual) {
    const int pixel = slices * CHANNELS, row = blockIdx.y;
    const offset_t x = flat_thread(), line = (offset_t)columns * pixel, at = row * line + x;
    if (x >= line) return;
    const offset_t size = rows * line;
    const offset_t next[3] = {row + 1 < rows ? at + line : at, x + pixel < line ? at + pixel : at,
                              AXES == 3 && x % pixel + CHANNELS < pixel ? at + CHANNELS : at};
    float beside = fmaxf(threshold[next[0]], threshold[next[1]]);
    if (next[2] != at && aspect > 0.f) beside = fmaxf(beside, threshold[next[2]]);
    const float step = rate / (threshold[at] + beside);
    float field[AXES], normal[AXES], along = 0.f, length = 1.f;
#pragma unroll
    for (int axis = 0; axis < AXES; ++axis) {
        field[axis] = (axis == 2 ? aspect : 1.f) * (smooth[next[axis]] - smooth[at]);
        normal[axis] = guided ? guide[(axis * size + at) / CHANNELS] : 0.f;
        along += normal[axis] * field[axis];
        length += normal[axis] * normal[axis];
    }
    float squares = 0.f, across = 0.f;
#pragma unroll
    for (int axis = 0; axis < AXES; ++axis) {
        field[axis] = dual[axis * size + at] + step * (field[axis] - along / length * normal[axis]);
        squares += field[axis] * field[axis];
        across += normal[axis] * field[axis];
    }
    const float shrink = 1.f / sqrtf(fmaxf(squares + across * across, 1.f));
#pragma unroll
    for (int axis = 0; axis < AXES; ++axis) dual[axis * size + at] = field[axis] * shrink;
}
