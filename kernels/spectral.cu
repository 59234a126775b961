// Steps on each voxel's channels. They take the number of channels as an argument, so one module serves all.
// Images are (voxels, channels), and matrices are stored by rows.

// out = image * matrix. A thread owns one value of `out`.
extern "C" __global__ void __launch_bounds__(256)
mix(const float* __restrict__ image, const float* __restrict__ matrix, int from, int to, long long size,
    float* __restrict__ out) {
    const offset_t at = flat_thread();
    if (at >= size) return;
    const float* voxel = image + at / to * from;
    const int column = (int)(at % to);
    float value = 0.f;
    for (int c = 0; c < from; ++c) value += voxel[c] * matrix[c * to + column];
    out[at] = value;
}

// Backend.recombine. A thread owns one voxel. `principal` is read only if `apart`, and `share` only if `shared`.
extern "C" __global__ void __launch_bounds__(256)
recombine(int apart, const float* __restrict__ principal, const float* __restrict__ weak,
          const float* __restrict__ basis, int channels, float least, const float* __restrict__ previous,
          float momentum, int shared, const float* __restrict__ share, long long voxels, float* __restrict__ image,
          float* __restrict__ ahead) {
    const offset_t voxel = flat_thread(), first = voxel * channels;
    if (voxel >= voxels) return;
    const int count = channels - apart;
    float left_out = 0.f;
    for (int c = 0; c < channels; ++c) {
        float value = apart ? principal[voxel] * basis[c] : 0.f;
        for (int k = 0; k < count; ++k) value += weak[voxel * count + k] * basis[(k + apart) * channels + c];
        image[first + c] = value = value < least ? least : value;  // fmaxf would hide a NaN
        if (apart) left_out += (value - previous[first + c]) * basis[c];
    }
    const float own = shared ? momentum * share[voxel] : momentum;
    for (int c = 0; c < channels; ++c)
        ahead[first + c] = image[first + c] + own * (image[first + c] - previous[first + c] - left_out * basis[c]);
}

// Backend.pulled. A thread owns one value.
extern "C" __global__ void __launch_bounds__(256)
pulled(const float* __restrict__ values, const float* __restrict__ weight_a, const float* __restrict__ target_a,
       float scale_a, const float* __restrict__ weight_b, const float* __restrict__ target_b, float scale_b,
       const float* __restrict__ weight_c, const float* __restrict__ target_c, float scale_c, long long size,
       float* __restrict__ out) {
    const offset_t at = flat_thread();
    if (at >= size) return;
    const float a = scale_a * weight_a[at], b = scale_b * weight_b[at], c = scale_c * weight_c[at];
    out[at] = (values[at] + a * target_a[at] + b * target_b[at] + c * target_c[at]) / (1.f + a + b + c);
}

// A Gaussian along an axis of `length` values that lie `stride` apart, with the ends repeated. A thread owns one
// value. If `spared` is not 0, every value whose index is a multiple of it is copied.
extern "C" __global__ void __launch_bounds__(256)
blur(const float* __restrict__ values, int length, long long stride, float width, int radius, int spared,
     long long size, float* __restrict__ out) {
    const offset_t at = flat_thread();
    if (at >= size) return;
    const int place = (int)(at / stride % length), reach = spared && at % spared == 0 ? 0 : radius;
    float sum = 0.f, total = 0.f;
    for (int lag = -reach; lag <= reach; ++lag) {
        const float weight = expf(-0.5f * lag * lag / (width * width));
        sum += weight * values[at + (min(max(place + lag, 0), length - 1) - place) * stride];
        total += weight;
    }
    out[at] = sum / total;
}

// The structure tensor's six entries 00, 10, 11, 20, 21, 22, summed over the components. A thread owns one voxel.
extern "C" __global__ void __launch_bounds__(256)
structure_tensor(const float* __restrict__ components, int rows, int columns, int slices, int count, float aspect,
                 float* __restrict__ tensor) {
    const offset_t voxel = flat_thread(), line = (offset_t)columns * slices;
    if (voxel >= rows * line) return;
    const offset_t below = voxel / line + 1 < rows ? line : 0, right = voxel % line + slices < line ? slices : 0;
    const offset_t above = voxel % slices + 1 < slices;
    float sums[6] = {};
    for (int k = 0; k < count; ++k) {
        const float* here = components + voxel * count + k;
        const float u = here[below * count] - *here, v = here[right * count] - *here;
        const float w = aspect * (here[above * count] - *here);
        sums[0] += u * u, sums[1] += u * v, sums[2] += v * v, sums[3] += u * w, sums[4] += v * w, sums[5] += w * w;
    }
#pragma unroll
    for (int entry = 0; entry < 6; ++entry) tensor[6 * voxel + entry] = sums[entry];
}

// The tensor's dominant direction by four power steps, with its length faded below `least` and kept under `most`.
// A thread owns one voxel. guide: (2 or 3 axes, voxels).
extern "C" __global__ void __launch_bounds__(256)
edge_guide(const float* __restrict__ tensor, int rows, int columns, int slices, float least, float most,
           float* __restrict__ guide) {
    const offset_t voxel = flat_thread(), line = (offset_t)columns * slices, voxels = rows * line;
    if (voxel >= voxels) return;
    const float* t = tensor + 6 * voxel;
    float u = t[0], v = t[1], w = t[3];
    if (t[2] > t[0]) u = t[1], v = t[2], w = t[4];
    if (t[5] > fmaxf(t[0], t[2])) u = t[3], v = t[4], w = t[5];
    for (int step = 0; step < 4; ++step) {
        const float length = sqrtf(u * u + v * v + w * w) + 1e-12f, x = u / length, y = v / length, z = w / length;
        u = t[0] * x + t[1] * y + t[3] * z, v = t[1] * x + t[2] * y + t[4] * z, w = t[3] * x + t[4] * y + t[5] * z;
    }
    const float root = sqrtf(sqrtf(u * u + v * v + w * w)) + 1e-6f, squared = (u * u + v * v + w * w) / (root * root);
    const float kept = squared / (squared + least * least);
    const float scale = kept / sqrtf(1.f + kept * kept * squared / (most * most)) / root;
    guide[voxel] = voxel / line + 1 < rows ? scale * u : 0.f;
    guide[voxels + voxel] = voxel % line + slices < line ? scale * v : 0.f;
    if (slices > 1) guide[2 * voxels + voxel] = voxel % slices + 1 < slices ? scale * w : 0.f;
}

// Non-negative least squares, by the best non-negative fit on any subset of up to 8 materials. A thread owns one
// pixel. image: (slices, channels, pixels). to_evidence: (materials, channels). solvers: (subsets, materials,
// materials). maps: (slices, materials, pixels), divided by `lengths`.
extern "C" __global__ void __launch_bounds__(256)
decompose(const float* __restrict__ image, const double* __restrict__ to_evidence, const double* __restrict__ solvers,
          const double* __restrict__ lengths, int channels, int materials, long long pixels, long long size,
          float* __restrict__ maps) {
    const offset_t at = flat_thread(), slice = at / pixels, pixel = at % pixels;
    if (at >= size) return;
    double evidence[8] = {}, most = -1.;
#pragma unroll
    for (int m = 0; m < 8; ++m)
        for (int c = 0; m < materials && c < channels; ++c)
            evidence[m] += to_evidence[m * channels + c] * image[(slice * channels + c) * pixels + pixel];
    const auto fit = [&](int subset, int row) {
        double value = 0.;
#pragma unroll
        for (int m = 0; m < 8; ++m)
            if (m < materials) value += solvers[(subset * materials + row) * materials + m] * evidence[m];
        return value;
    };
    int best = 0;
    for (int subset = 0; subset < 1 << materials; ++subset) {
        double gain = 0.;
        bool allowed = true;
#pragma unroll
        for (int m = 0; m < 8; ++m)
            if (m < materials) {
                const double value = fit(subset, m);
                gain += value * evidence[m], allowed = allowed && value >= 0.;
            }
        if (allowed && gain > most) most = gain, best = subset;
    }
    for (int m = 0; m < materials; ++m) maps[(slice * materials + m) * pixels + pixel] = (float)(fit(best, m) / lengths[m]);
}
