// Total-variation denoising by projected steps on the dual field. One module serves all shapes.
//
// A thread owns one value, a warp 32 adjacent values of an image row, and a block 256; blockIdx.y is the row.
// image, threshold, smooth: (rows, columns, slices, channels). dual: (down across [up], the same).
// guide: (axes, rows, columns, slices); it is read only if `guided`.

struct Field {
    const float *image, *threshold, *dual;
    offset_t line, size;
    int pixel, channels;
    float aspect;  // 0 for one slice, and for slices that are not coupled

    // The smoothed image that the dual field gives.
    __device__ float primal(int row, offset_t x) const {
        const offset_t at = row * line + x;
        const float *down = dual + at, *across = down + size, *up = across + size;
        float divergence = *down + *across;
        if (row > 0) divergence -= down[-line];
        if (x >= pixel) divergence -= across[-pixel];
        if (aspect > 0.f) divergence += aspect * (*up - ((int)(x % pixel) >= channels ? up[-channels] : 0.f));
        return image[at] + threshold[at] * divergence;
    }
};

extern "C" __global__ void __launch_bounds__(256)
tv_primal(const float* __restrict__ image, const float* __restrict__ threshold, const float* __restrict__ dual,
          int rows, int columns, int slices, int channels, float aspect, float* __restrict__ smooth) {
    const offset_t x = flat_thread(), line = (offset_t)columns * slices * channels;
    const Field field = {image, threshold, dual, line, rows * line, slices * channels, channels, aspect};
    if (x < line) smooth[blockIdx.y * line + x] = field.primal(blockIdx.y, x);
}

// A thread works out its neighbours' smoothed values too, which saves a launch and a pass over the image.
extern "C" __global__ void __launch_bounds__(256)
tv_step(const float* __restrict__ image, const float* __restrict__ threshold, const float* __restrict__ dual, int rows,
        int columns, int slices, int channels, float aspect, float rate, int guided, const float* __restrict__ guide,
        float* __restrict__ stepped) {
    const int pixel = slices * channels, row = blockIdx.y, axes = slices > 1 ? 3 : 2;
    const offset_t x = flat_thread(), line = (offset_t)columns * pixel, at = row * line + x, size = rows * line;
    if (x >= line) return;
    const Field field = {image, threshold, dual, line, size, pixel, channels, aspect};
    const int below = row + 1 < rows, right = x + pixel < line ? pixel : 0;
    const int above = aspect > 0.f && (int)(x % pixel) + channels < pixel ? channels : 0;
    const float value = field.primal(row, x);
    float beside = fmaxf(threshold[at + below * line], threshold[at + right]);
    if (above) beside = fmaxf(beside, threshold[at + above]);
    const float step = rate / (threshold[at] + beside);
    float next[3] = {field.primal(row + below, x) - value, field.primal(row, x + right) - value,
                     above ? aspect * (field.primal(row, x + above) - value) : 0.f};
    float normal[3], along = 0.f, length = 1.f;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        normal[axis] = guided && axis < axes ? guide[(axis * size + at) / channels] : 0.f;
        along += normal[axis] * next[axis];
        length += normal[axis] * normal[axis];
    }
    float squares = 0.f, across = 0.f;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        next[axis] = (axis < axes ? dual[axis * size + at] : 0.f) + step * (next[axis] - along / length * normal[axis]);
        squares += next[axis] * next[axis];
        across += normal[axis] * next[axis];
    }
    const float shrink = 1.f / sqrtf(fmaxf(squares + across * across, 1.f));
#pragma unroll
    for (int axis = 0; axis < 3; ++axis)
        if (axis < axes) stepped[axis * size + at] = next[axis] * shrink;
}
